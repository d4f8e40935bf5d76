import * as z from 'zod/mini';
import { addressOf, type Cidr, familyOf, isTailnetNetwork, parseCidr, singleAddress } from '../common/address.ts';
import { WirescaleError } from '../common/errors.ts';
import { rememberLast } from '../common/memo.ts';
import { networksInRange, overlapTest, subtractNetworks } from '../common/networks.ts';
import { DAEMON_INI } from '../common/paths.ts';
import { type ScopedStatus, usableSelf } from './identity.ts';
import { switching } from './known-tailnets.ts';
import type { LocalApi } from './local-api.ts';
import { type Netmap, type NetmapNode, readNetmap } from './netmap.ts';
import { scopedId } from './node-id.ts';
import {
  createFilterParser,
  DENY_ALL,
  type Grant,
  type PacketFilter,
  type Permissions,
  union,
} from './packet-filter.ts';
import { acceptedRoutes, type NodeRoutes, networksBehind, sourcesBehind, validPrefixes } from './routes.ts';
import { checkShape, notUnderstood, UnknownShape } from './shapes.ts';

const SSH_PORT = 22;
const WEB_CLIENT_PORT = 5252;
const USUAL_ADDRESS = /^(100\.(6[4-9]|[7-9]\d|1[01]\d|12[0-7])\..*\/32|fd7a:115c:a1e0:.*\/128)$/;
const FLOW_LOGS = 'https://tailscale.com/cap/data-plane-audit-logs';
/** With this attribute, tailscaled translates the addresses of apps, on their clients and on their connectors. */
const APP_POOLS = 'tailscale.com/app-connectors-experimental-ippools';
/** The most that the routed ACLs may come to, for one peer and for all. More would take nft seconds to load, and the kernel too long to walk. */
const MAX_ACLS = { networks: 20_000, grants: 4000, grantsInAll: 10_000 } as const;

/** These fields are required: reading a missing one as "off" would open a way in, or drop what tailscaled lets in. */
export const prefsSchema = z.object({
  ShieldsUp: z.boolean(),
  RunSSH: z.boolean(),
  RunWebClient: z.nullish(z.boolean()),
  RouteAll: z.boolean(),
  ExitNodeID: z.string(),
  AdvertiseRoutes: z.nullable(z.array(z.string())),
  AppConnector: z.nullish(z.object({ Advertise: z.boolean() })),
});

const ranges = z.nullish(z.array(z.string()));
const appPoolsSchema = z.catch(z.array(z.object({ v4MagicIPPool: ranges, v6MagicIPPool: ranges })), []);

/** This node's and a peer's addresses of one family, and what the ACLs let the peer do between them. */
export interface AddressPair {
  readonly self: string;
  readonly peer: string;
  readonly permissions: Permissions;
}

/** What tailscaled would carry between this node and one peer. */
export interface PeerPolicy {
  readonly pairs: readonly AddressPair[];
  /** The subnet routes and default routes of the peer that this host uses, as the peer advertises them. */
  readonly routes: readonly Cidr[];
  /** The addresses in those routes that tailscaled sends to the peer as they are. */
  readonly networks: readonly Cidr[];
  /** The addresses in those routes that the peer may send from. They include `networks`. */
  readonly sources: readonly Cidr[];
  /** The ACLs for traffic that has a routed source or destination. */
  readonly grants: readonly Grant[];
  /** The ports of the peer's PeerAPI, as the control server has them. */
  readonly ports: readonly number[];
  /** The peer is an app connector, whose tailscaled translates what it forwards for this node's apps. */
  readonly isConnector: boolean;
  /** Why the grants are too many to enforce. They are then left out. */
  readonly excess?: string;
}

/** What tailscaled would enforce, for some of our peers. */
export interface Policy {
  readonly peers: ReadonlyMap<string, PeerPolicy>;
  /** TCP ports that tailscaled answers in its own process, before the kernel sees the packet. */
  readonly ownPorts: readonly number[];
  /** The routes that this node advertises. tailscaled delivers to them whether or not they are approved. */
  readonly ownRoutes: readonly Cidr[];
  readonly approvedRoutes: readonly Cidr[];
  /** tailscaled forwards to those routes in its own process, so the kernel may not be set up to. */
  readonly routesInUserspace: boolean;
  /** This node is an app connector, so its tailscaled may have to translate what the host forwards. */
  readonly isConnector: boolean;
  /** This node or one of the peers offers routes, whether or not they are in use. */
  readonly hasRoutes: boolean;
  readonly nodeCount: number;
}

/** Asks tailscaled afresh. Throws if the policy cannot be known, or rules out transparent tunnels. */
export type PolicyReader = (peerIds: ReadonlySet<string>) => Promise<Policy>;

interface Dependencies {
  readonly api: Pick<LocalApi, 'netmap' | 'prefs' | 'servePorts'>;
  readonly readStatus: () => Promise<ScopedStatus>;
  readonly mayBypassFlowLogs: () => boolean;
}

export function createPolicyReader({ api, readStatus, mayBypassFlowLogs }: Dependencies): PolicyReader {
  const parseFilter = createFilterParser();
  let last: { filter: PacketFilter; compile: (question: Question) => Compiled } | undefined;
  /** A reading that is the same as the last, byte for byte, is not even parsed. */
  let previous: { readonly netmap: Buffer; readonly others: string; readonly policy: Policy } | undefined;

  /** While only other parts of the netmap change, a reading gives the very same objects. */
  function compileOnce(filter: PacketFilter, question: Question): Compiled {
    if (!last || last.filter !== filter) last = { filter, compile: rememberLast((each) => compile(filter, each)) };
    return last.compile(question);
  }

  async function read(status: ScopedStatus, peerIds: ReadonlySet<string>): Promise<Policy> {
    const { key, name } = usableSelf(status);
    const [raw, rawPrefs, servePorts] = await Promise.all([api.netmap(), api.prefs(), api.servePorts()]);
    const { scope, version } = status;
    const served = [status.peerApiPorts, servePorts].flat();
    const others = JSON.stringify([key, scope, version, rawPrefs, served, [...peerIds], mayBypassFlowLogs()]);
    if (previous?.others === others && previous.netmap.equals(raw.bytes)) return previous.policy;

    const netmap = readNetmap(raw.parse());
    if (netmap.self.Key !== key) throw switching();
    const prefs = checkShape(prefsSchema, rawPrefs, 'prefs');
    if (capabilitiesOf(netmap.self).includes(FLOW_LOGS) && !mayBypassFlowLogs()) throw wouldBypassFlowLogs(name);

    const filter = parseFilter(netmap.packetFilter);
    const filterInForce = prefs.ShieldsUp || admitsUnsignedNode(filter, netmap) ? DENY_ALL : filter;
    const idOf = ({ StableID = '' }: Partial<NetmapNode>): string => scopedId(scope, StableID);
    const peers = netmap.peersWhere((peer) => peerIds.has(idOf(peer)) && !peer.UnsignedPeerAPIOnly);
    const usesRoutes = peers.some((peer) => acceptedRoutes(peer, prefs).length > 0);
    const policy = {
      ...compileOnce(filterInForce, {
        self: { Addresses: netmap.self.Addresses, AllowedIPs: netmap.self.AllowedIPs },
        peers: peers.map((peer) => ({ ...peer, id: idOf(peer) })),
        table: usesRoutes ? routingTable(netmap, prefs) : [],
        advertised: prefs.AdvertiseRoutes ?? [],
        appAddresses: appAddressesOf(netmap.self),
        version,
      }),
      isConnector: prefs.AppConnector?.Advertise === true,
      routesInUserspace: netmap.self.Hostinfo?.UserspaceRouter === true,
      ownPorts: [...served, ...(prefs.RunSSH ? [SSH_PORT] : []), ...(prefs.RunWebClient ? [WEB_CLIENT_PORT] : [])],
      hasRoutes: [netmap.self, ...peers].some(
        ({ Addresses, AllowedIPs }) => (AllowedIPs ?? []).length > (Addresses ?? []).length,
      ),
      nodeCount: netmap.peerCount,
    };
    previous = { others, netmap: raw.bytes, policy };
    return policy;
  }

  return async (peerIds) => {
    const status = await readStatus();
    return read(status, peerIds).catch((error: unknown) => {
      throw error instanceof UnknownShape ? notUnderstood('host-unfit', status.version, error) : error;
    });
  };
}

/** All that the peers' policies depend on, apart from the packet filter. */
interface Question {
  readonly self: Pick<NetmapNode, 'Addresses' | 'AllowedIPs'>;
  readonly peers: readonly (NetmapNode & { readonly id: string })[];
  readonly table: readonly NodeRoutes[];
  readonly advertised: readonly string[];
  readonly appAddresses: readonly Cidr[];
  /** tailscaled's. */
  readonly version: string;
}

type Compiled = Pick<Policy, 'peers' | 'ownRoutes' | 'approvedRoutes'>;

function compile(filter: PacketFilter, { self, peers, table, advertised, appAddresses, version }: Question): Compiled {
  const ownRoutes = validPrefixes(advertised).filter((route) => !isTailnetNetwork(route));
  const approved = new Set(networksOf(self.AllowedIPs));
  const own = networksOf(self.Addresses);
  const toSelves = own.map((address) => ({ self: addressOf(address), grantsOf: filter.towards([address]) }));
  const routedGrantsOf = filter.towards([...own, ...ownRoutes]);
  let grantsSoFar = 0;

  function policyOf(peer: NetmapNode): PeerPolicy {
    const listed = validPrefixes(table.find(({ id }) => id === peer.StableID)?.routes ?? []);
    const networks = listed.length > 0 ? subtractNetworks(networksBehind(peer.StableID, table), appAddresses) : [];
    const sources = listed.length > 0 ? sourcesBehind(peer.StableID, table, version) : [];
    const addresses = networksOf(peer.Addresses);
    const capabilities = Object.keys(peer.CapMap ?? {});
    const pairs = addresses.map(addressOf).flatMap((address) => {
      const to = toSelves.find(({ self }) => familyOf(self) === familyOf(address));
      if (!to) return [];
      const sender = { addresses: [singleAddress(address)], networks: [], capabilities };
      return { self: to.self, peer: address, permissions: union(peer.IsJailed ? [] : to.grantsOf(sender)) };
    });
    const hasGrants = sources.length + ownRoutes.length > 0 && !peer.IsJailed;
    const grants = hasGrants ? routedGrantsOf({ addresses, networks: sources, capabilities }) : [];
    const routes = listed.filter(overlapTest(networks));
    const isConnector = appAddresses.length > 0 && peer.Hostinfo?.AppConnector === true;
    const policy = { pairs, routes, networks, sources, grants, ports: peerApiPorts(peer), isConnector };
    const excess = excessOf(grants, grantsSoFar);
    if (!excess) grantsSoFar += grants.length;
    return excess ? { ...policy, grants: [], excess } : policy;
  }
  return {
    peers: new Map(peers.map((peer) => [peer.id, policyOf(peer)])),
    ownRoutes,
    approvedRoutes: ownRoutes.filter((route) => approved.has(route)),
  };
}

/** The nodes that have a route, or an address outside Tailscale's ranges. Most have neither, and are skipped cheaply. */
export function routingTable(netmap: Netmap, prefs: z.infer<typeof prefsSchema>): NodeRoutes[] {
  const nodes = netmap.peersWhere(
    ({ Expired, Addresses, AllowedIPs }) =>
      !Expired && [AllowedIPs ?? Addresses ?? []].flat().some((prefix) => !USUAL_ADDRESS.test(prefix)),
  );
  return [{ ...netmap.self, AllowedIPs: [] }, ...nodes].map((node) => ({
    id: node.StableID,
    number: node.ID ?? 0,
    addresses: node.Addresses ?? [],
    routes: acceptedRoutes(node, prefs),
    isJailed: node.IsJailed === true,
  }));
}

/** tailscaled discards the whole filter if it admits a node that tailnet lock has not signed. */
function admitsUnsignedNode(filter: PacketFilter, netmap: Netmap): boolean {
  const unsigned = netmap.peersWhere((peer) => peer.UnsignedPeerAPIOnly);
  return filter.admitsAny(unsigned.flatMap((peer) => networksOf(peer.AllowedIPs ?? peer.Addresses)));
}

function excessOf(grants: readonly Grant[], ofOtherPeers: number): string | undefined {
  const lists = new Set(grants.flatMap(({ sources, destinations }) => [sources, destinations]));
  const networks = [...lists].reduce((sum, { length }) => sum + length, 0);
  const over = (count: number, what: string, limit: number): string | undefined =>
    count > limit ? `the ACLs for its routed traffic come to ${count} ${what}, and the limit is ${limit}` : undefined;
  return (
    over(networks, 'networks', MAX_ACLS.networks) ??
    over(grants.length, 'rules', MAX_ACLS.grants) ??
    over(grants.length + ofOtherPeers, "rules with the other tunnels'", MAX_ACLS.grantsInAll)
  );
}

function peerApiPorts({ Hostinfo }: NetmapNode): number[] {
  return ['peerapi4', 'peerapi6'].flatMap(
    (name) => Hostinfo?.Services?.findLast(({ Proto }) => Proto === name)?.Port ?? [],
  );
}

/** The addresses that tailscaled hands out for apps, and translates on the way to their connectors. */
function appAddressesOf({ CapMap }: NetmapNode): Cidr[] {
  const pools = appPoolsSchema.parse(CapMap?.[APP_POOLS]);
  return pools
    .flatMap((pool) => [...(pool.v4MagicIPPool ?? []), ...(pool.v6MagicIPPool ?? [])])
    .flatMap(networksInRange);
}

function capabilitiesOf({ CapMap, Capabilities }: NetmapNode): string[] {
  return [...Object.keys(CapMap ?? {}), ...(Capabilities ?? [])];
}

function networksOf(texts: readonly string[] | null | undefined): Cidr[] {
  return (texts ?? []).flatMap((text) => parseCidr(text) ?? []);
}

function wouldBypassFlowLogs(name: string): WirescaleError {
  return new WirescaleError(
    'host-unfit',
    `The tailnet requires network flow logs of ${name}, and a transparent tunnel's traffic would be missing from them.`,
    { hint: `To accept that, set "bypass-flow-logs = true" in ${DAEMON_INI} on ${name}.`, shareable: true },
  );
}
