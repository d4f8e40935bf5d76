// What the inbound and outbound rules of transparent tunnels share. docs/transparent.md describes the splice.

import { createHash } from 'node:crypto';
import { type Cidr, FAMILIES, familyOf } from '../../common/address.ts';
import type { PortRange } from '../../common/ports.ts';
import { formatRange } from '../../common/ports.ts';
import type { Grant } from '../../tailnet/packet-filter.ts';
import type { AddressPair } from '../../tailnet/policy.ts';
import type { Splice } from '../model.ts';
import { dynamicSet, IP, type NamedSet, networkSet, type Rules } from '../nft.ts';
import { CONTROL_PORT, LEGACY_PORT, TEST_PORTS } from '../numbers.ts';

/** A transparent tunnel whose ACLs are known. */
export interface AdmittedPeer {
  readonly device: string;
  readonly pairs: readonly AddressPair[];
  /** This host's traffic for the peer goes through the tunnel. */
  readonly isCarrying: boolean;
  /** The TCP ports that the peer's tailscaled serves itself. */
  readonly peerPorts: readonly number[];
  /** Undefined if only the two nodes' own addresses may use the tunnel. */
  readonly routed?: Routed;
  /** What the peer's gate admits. Versions before 2.2 do not say. */
  readonly udp?: UdpReport;
  /** Set if both hosts allow packets above Tailscale's MTU: up to what size, and the size that TCP may use now. */
  readonly sizes?: { readonly limit: number; readonly tcp: number };
}

/** Traffic whose source or destination is not the node itself, but lies behind it. */
export interface Routed {
  /** What this host sends to the peer. */
  readonly networks: readonly Cidr[];
  /** What the peer may send from. Two peers can have a source in common, and their grants then agree on it. */
  readonly sources: readonly Cidr[];
  readonly grants: readonly Grant[];
  /** The peer's gate admits routed traffic too, so this host may send it. */
  readonly isSent: boolean;
  /** What this host forwards takes the tunnel only in a flow that the peer sends through it. See forwarded.ts. */
  readonly followsPeer: boolean;
}

/** Some of a host's ACLs: the ports that these sources may reach at these destinations, all of one family. */
export interface Opening {
  readonly sources: readonly Cidr[];
  readonly destinations: readonly Cidr[];
  readonly ports: readonly PortRange[];
}

/** What UDP a host's gate admits from one peer. */
export interface UdpReport {
  readonly open: readonly Opening[];
  /** While this stays the same, the gate admits the replies to all that the host has sent, by either way. */
  readonly epoch: number;
  /** The host has lately had a flow that it could not record. */
  readonly isFull: boolean;
}

export interface TransparentRouting extends Omit<Splice, 'cutLinks'> {
  /** The links that the nftables rules name. One that is not also in `links` is cut off from the gate. */
  readonly ruledLinks: readonly string[];
  readonly admitted: readonly AdmittedPeer[];
  /** The TCP ports that this host's tailscaled serves itself. */
  readonly ownPorts: readonly number[];
  /** The routes that this node advertises. */
  readonly ownRoutes: readonly Cidr[];
  readonly leaseSeconds: number;
  /** This host lets its peers' TCP use packets above Tailscale's MTU. */
  readonly allowsLarger: boolean;
}

export const IS_TEST = `tcp sport ${formatRange(TEST_PORTS)} tcp dport ${CONTROL_PORT}`;
export const IS_TEST_REPLY = `tcp sport ${CONTROL_PORT} tcp dport ${formatRange(TEST_PORTS)}`;
/** The daemons' UDP probes, which always take the tunnel and pass its gate. */
export const IS_PROBE = `udp sport ${CONTROL_PORT} udp dport ${CONTROL_PORT}`;
export const DAEMON_PORTS = [CONTROL_PORT, LEGACY_PORT];
/** Hop-by-hop, routing and destination options. tailscaled does not look past them, so it must judge such a packet. */
export const IPV6_OPTIONS = '0, 43, 60';

/** For each direction: the fields of a packet that have the peer's address and ours, and the peer's port and ours. */
export const FIELDS = {
  in: { peer: 'saddr', self: 'daddr', ports: 'th sport . th dport' },
  out: { peer: 'daddr', self: 'saddr', ports: 'th dport . th sport' },
} as const;
type Direction = keyof typeof FIELDS;

const MAX_NETWORKS_IN_RULE = 4;
const setsOfLists = new WeakMap<readonly Cidr[], NamedSet>();

/**
 * Names one tunnel's chain or set after its interface, as in `acl/bob`, so that the name outlasts other tunnels. nft
 * allows no = or + in a name. Those become /3d and /2b, which is unambiguous because no interface has a slash.
 */
export function nameFor(purpose: string, { device }: AdmittedPeer): string {
  return `${purpose}/${device.replaceAll('=', '/3d').replaceAll('+', '/2b')}`;
}

export function sharedSets(admitted: readonly AdmittedPeer[]): NamedSet[] {
  const lists = admitted
    .flatMap(({ routed, udp }) => [...(routed?.grants ?? []), ...(udp?.open ?? [])])
    .flatMap(({ sources, destinations }) => [sources, destinations].flatMap((list) => setOfList(list) ?? []));
  return [
    dynamicSet('pings_by_tunnel', 'typeof icmp id', '5s', 1024),
    ...new Map(lists.map((set) => [set.name, set])).values(),
    ...admitted.flatMap((peer) =>
      (['networks', 'sources'] as const).flatMap((side) => {
        const networks = peer.routed?.[side] ?? [];
        return networks.length > 0
          ? FAMILIES.map((family) => networkSet(nameFor(side + family, peer), family, networks))
          : [];
      }),
    ),
  ];
}

/** Matches a packet from those sources to those destinations or, with `isAnswer`, one that goes the other way. */
export function matchEnds({ sources, destinations }: Omit<Opening, 'ports'>, isAnswer = false): string {
  const match = (field: string, list: readonly Cidr[]): string => {
    const set = setOfList(list);
    return `${IP[familyOf(list[0] ?? '')]} ${field} ${set ? `@${set.name}` : `{ ${list.join(', ')} }`}`;
  };
  return `${match(isAnswer ? 'daddr' : 'saddr', sources)} ${match(isAnswer ? 'saddr' : 'daddr', destinations)}`;
}

/** A long list of networks is loaded once, as a set that is named after its contents, however many rules and peers use it. */
function setOfList(list: readonly Cidr[]): NamedSet | undefined {
  if (list.length <= MAX_NETWORKS_IN_RULE) return undefined;
  const known = setsOfLists.get(list);
  if (known) return known;
  const digest = createHash('sha256').update(list.join()).digest('hex').slice(0, 32);
  const set = networkSet(`list_${digest}`, familyOf(list[0] ?? ''), list);
  setsOfLists.set(list, set);
  return set;
}

/**
 * Sends each packet to its tunnel's chain for that purpose, by the peer's tailnet address and, if `ends` lists it, ours.
 * The verdict maps are named, so that a tunnel which comes or goes changes only its own elements.
 */
export function dispatch(
  purpose: string,
  admitted: readonly AdmittedPeer[],
  direction: Direction,
  ends: readonly ('peer' | 'self')[],
): { maps: NamedSet[]; rules: Rules } {
  const concatenate = (part: (end: 'peer' | 'self') => string): string => ends.map(part).join(' . ');
  const maps = FAMILIES.map(
    (family): NamedSet => ({
      kind: 'map',
      name: `${purpose}${family}`,
      properties: [`type ${concatenate(() => `ipv${family}_addr`)} : verdict`],
      elements: admitted.flatMap((peer) =>
        peer.pairs
          .filter(({ self }) => familyOf(self) === family)
          .map((pair) => ({ key: concatenate((end) => pair[end]), value: `goto ${nameFor(purpose, peer)}` })),
      ),
    }),
  );
  const rules = FAMILIES.map(
    (family) => `${concatenate((end) => `${IP[family]} ${FIELDS[direction][end]}`)} vmap @${purpose}${family}`,
  );
  return { maps, rules };
}

/** Sends each packet from or to a network behind a peer to the given chain. */
export function byNetwork(
  admitted: readonly AdmittedPeer[],
  direction: Direction,
  chainOf: (peer: AdmittedPeer) => string,
  side: 'networks' | 'sources' = 'networks',
): Rules {
  const routers = admitted.filter(({ routed }) => routed?.[side].length);
  return FAMILIES.map((family) =>
    routers.map(
      (peer) => `${IP[family]} ${FIELDS[direction].peer} @${nameFor(side + family, peer)} goto ${chainOf(peer)}`,
    ),
  );
}
