import { isPrivate } from '../common/address.ts';
import { coalesce } from '../common/async.ts';
import { toWirescaleError, WirescaleError } from '../common/errors.ts';
import {
  hasExpired,
  named,
  type Pair,
  type Peer,
  peersIn,
  resolvePeer,
  type ScopedStatus,
  uniqueUserTest,
  usableSelf,
} from './identity.ts';
import type { KnownTailnets } from './known-tailnets.ts';
import type { LocalApi } from './local-api.ts';
import { splitId } from './node-id.ts';
import { pickStunServers, type StunServer } from './stun-servers.ts';

/** A node by its stable ID, with the address that it last had, which is a cheap way to find it again. */
export interface NodeRef {
  readonly id: string;
  readonly name: string;
  readonly address: string;
}

export type Validity = { readonly peer: Peer } | { readonly revoked: string };

/** Questions about the tailnet. Each one asks tailscaled again, so no answer is stale. */
export interface Tailnet {
  status(): Promise<ScopedStatus>;
  resolve(query: string): Promise<Pair>;
  /** These peers lack the fields that only whois gives; see `TailnetNode`. */
  everyone(): Promise<{ self: Peer; peers: Peer[] }>;
  /** Who is calling from that address. */
  identify(address: string): Promise<Pair>;
  /** Undefined if the node is not in our netmap. Throws if this host has switched from the node's tailnet. */
  find(node: NodeRef): Promise<Pair | undefined>;
  /** For each node, whether the tailnet still vouches for it. Empty while tailscaled cannot tell. */
  checkValidity(nodes: readonly NodeRef[]): Promise<Map<string, Validity>>;
  stunServers(): Promise<StunServer[]>;
  /** The public addresses at which Tailscale has reached the peer, or would try to. */
  addressesOutside(peer: Peer): Promise<string[]>;
}

/** Finding `hasUniqueUser` takes the whole list of peers, so a single node has it only while `needsUsers` says so. */
export function createTailnet(api: LocalApi, { scopeOf }: KnownTailnets, needsUsers = () => false): Tailnet {
  async function readStatus(peers = false): Promise<ScopedStatus> {
    const status = await api.status({ peers });
    return { ...status, scope: await scopeOf(status) };
  }
  // In a large tailnet the whole list is megabytes, so those who need it at the same time share one.
  const listPeers = coalesce(() => readStatus(true));

  async function ownerOf(address: string, status: ScopedStatus): Promise<Peer | undefined> {
    const node = await api.whois(address);
    if (!node || !needsUsers()) return node && named(node, status);
    return { ...named(node, status), hasUniqueUser: uniqueUserTest(await listPeers())(node) };
  }

  async function lookUp({ id, address }: NodeRef, status: ScopedStatus): Promise<Peer | undefined> {
    const owner = await ownerOf(address, status);
    if (owner?.id === id) return owner;
    const listing = await listPeers();
    // Throws unless tailscaled is running, since only then does a missing node mean that it has left.
    usableSelf(listing);
    const [moved] = listing.peers.find((peer) => named(peer, listing).id === id)?.addresses ?? [];
    const peer = moved === undefined ? undefined : await ownerOf(moved, listing);
    return peer?.id === id ? peer : undefined;
  }

  async function validityOf(node: NodeRef, status: ScopedStatus): Promise<Validity> {
    const isOut = status.state === 'NeedsLogin' || (status.self && hasExpired(status.self, Date.now()));
    if (isOut) return { revoked: 'this node is logged out of the tailnet, or its key has expired' };
    if (splitId(node.id).scope !== status.scope) return { revoked: 'this host has switched to another tailnet' };
    usableSelf(status);
    const peer = await lookUp(node, status);
    if (!peer) return { revoked: `${node.name} has left the tailnet` };
    if (peer.isUnsigned) return { revoked: `tailnet lock has not signed ${node.name}` };
    return hasExpired(peer, Date.now()) ? { revoked: `the Tailscale key of ${node.name} has expired` } : { peer };
  }

  return {
    status: () => readStatus(),
    async resolve(query) {
      const status = await listPeers();
      const { self, peer: listed } = resolvePeer(query, status);
      const peer = await lookUp(refTo(listed), status);
      if (!peer) throw hasLeft(listed);
      return { self, peer: { ...peer, online: listed.online } };
    },
    async everyone() {
      const status = await listPeers();
      return { self: usableSelf(status), peers: peersIn(status) };
    },
    async identify(address) {
      const status = await readStatus();
      const self = usableSelf(status);
      const peer = await ownerOf(address, status);
      if (peer && peer.id !== self.id) return { self, peer };
      throw new WirescaleError('not-trusted', `${address} is not the address of a peer.`, {
        hint: 'Call from the tailnet address of another node.',
      });
    },
    async find(node) {
      const status = await readStatus();
      const self = usableSelf(status);
      if (splitId(node.id).scope !== status.scope) {
        throw new WirescaleError('unknown-peer', `${node.name} is on a tailnet that this host has switched from.`, {
          hint: '"tailscale switch --list" shows the way back.',
        });
      }
      const peer = await lookUp(node, status);
      return peer && { self, peer };
    },
    async checkValidity(nodes) {
      try {
        const status = await readStatus();
        const entries = nodes.map(async (node) => [node.id, await validityOf(node, status)] as const);
        return new Map(await Promise.all(entries));
      } catch (error) {
        // `followTailscaled` logs that tailscaled is away.
        if (toWirescaleError(error).code !== 'tailscale-unavailable') throw error;
        return new Map();
      }
    },
    async addressesOutside({ addresses: [address = ''] }) {
      const [direct, node] = await Promise.all([api.directEndpoint(address, 500), api.whois(address)]);
      const endpoints = [...(direct ? [direct] : []), ...(node?.endpoints ?? [])];
      return [...new Set(endpoints.map((endpoint) => endpoint.address))].filter((each) => !isPrivate(each)).slice(0, 3);
    },
    async stunServers() {
      const [map, { homeRegion }] = await Promise.all([api.derpMap(), api.status({ peers: false })]);
      return pickStunServers(map, homeRegion);
    },
  };
}

export function refTo({ id, name, addresses: [address = ''] }: Peer): NodeRef {
  return { id, name, address };
}

export async function findPeer(tailnet: Pick<Tailnet, 'find'>, node: NodeRef): Promise<Pair> {
  const pair = await tailnet.find(node);
  if (!pair) throw hasLeft(node);
  return pair;
}

function hasLeft({ name }: { name: string }): WirescaleError {
  return new WirescaleError('unknown-peer', `${name} has left the tailnet.`, {
    hint: '"tailscale status" lists the peers that this host may see.',
  });
}
