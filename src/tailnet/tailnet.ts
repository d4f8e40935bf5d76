import { isPrivate } from '../common/address.ts';
import { coalesce } from '../common/async.ts';
import { toWirescaleError, WirescaleError } from '../common/errors.ts';
import { hasExpired, named, type Pair, type Peer, resolvePeer, usableSelf } from './identity.ts';
import type { LocalApi } from './local-api.ts';
import type { TailnetStatus } from './replies.ts';
import { pickStunServers, type StunServer } from './stun-servers.ts';

/** A node by its stable ID, with the address that it last had, which is a cheap way to find it again. */
export interface NodeRef {
  readonly id: string;
  readonly name: string;
  readonly address: string;
}

export type Standing = { readonly peer: Peer } | { readonly revoked: string };

/** The questions that we ask of the tailnet. Each is answered afresh, so none can be stale. */
export interface Tailnet {
  resolve(query: string): Promise<Pair>;
  everyone(): Promise<{ self: Peer; peers: Peer[] }>;
  /** Who is calling from that address. */
  identify(address: string): Promise<Pair>;
  /** Undefined if the node is not in our map. */
  find(node: NodeRef): Promise<Pair | undefined>;
  /** For each node, whether the tailnet still vouches for it. Empty while tailscaled cannot tell. */
  judge(nodes: readonly NodeRef[]): Promise<Map<string, Standing>>;
  stunServers(): Promise<StunServer[]>;
  /** The public addresses at which Tailscale has reached the peer, or would try to. */
  addressesOutside(peer: Peer): Promise<string[]>;
}

export function createTailnet(api: LocalApi): Tailnet {
  // In a large tailnet the whole list is megabytes, so those who need it at the same time share one.
  const listPeers = coalesce(() => api.status({ peers: true }));

  async function lookUp({ id, address }: NodeRef, { suffix }: TailnetStatus): Promise<Peer | undefined> {
    const owner = await api.whois(address);
    if (owner?.id === id) return named(owner, suffix);
    const status = await listPeers();
    // Only a running tailscaled's map says who is absent.
    usableSelf(status);
    const node = status.peers.find((peer) => peer.id === id);
    return node && named(node, suffix);
  }

  async function standingOf(node: NodeRef, status: TailnetStatus): Promise<Standing> {
    const isOut = status.state === 'NeedsLogin' || (status.self && hasExpired(status.self, Date.now()));
    if (isOut) return { revoked: 'this node is logged out of the tailnet, or its key has expired' };
    usableSelf(status);
    const peer = await lookUp(node, status);
    if (!peer) return { revoked: `${node.name} has left the tailnet` };
    return hasExpired(peer, Date.now()) ? { revoked: `the Tailscale key of ${node.name} has expired` } : { peer };
  }

  return {
    resolve: async (query) => resolvePeer(query, await listPeers()),
    async everyone() {
      const status = await listPeers();
      return { self: usableSelf(status), peers: status.peers.map((node) => named(node, status.suffix)) };
    },
    async identify(address) {
      const [status, node] = await Promise.all([api.status({ peers: false }), api.whois(address)]);
      const self = usableSelf(status);
      if (node && node.id !== self.id) return { self, peer: named(node, status.suffix) };
      throw new WirescaleError('not-trusted', `${address} is not the address of a peer.`, {
        hint: 'Call from the tailnet address of another node.',
      });
    },
    async find(node) {
      const status = await api.status({ peers: false });
      const self = usableSelf(status);
      const peer = await lookUp(node, status);
      return peer && { self, peer };
    },
    async judge(nodes) {
      try {
        const status = await api.status({ peers: false });
        return new Map(
          await Promise.all(nodes.map(async (node) => [node.id, await standingOf(node, status)] as const)),
        );
      } catch (error) {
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
