// What the inbound and outbound rules of transparent tunnels share. docs/transparent.md describes the splice.

import { type Cidr, FAMILIES, type Family, familyOf } from '../../common/address.ts';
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
}

/** Traffic whose source or destination is not the node itself, but lies behind it. */
export interface Routed {
  readonly networks: readonly Cidr[];
  readonly grants: readonly Grant[];
  /** The peer's gate admits routed traffic too, so this host may send it. */
  readonly isSent: boolean;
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
}

export const IS_TEST = `tcp sport ${formatRange(TEST_PORTS)} tcp dport ${CONTROL_PORT}`;
export const IS_TEST_REPLY = `tcp sport ${CONTROL_PORT} tcp dport ${formatRange(TEST_PORTS)}`;
/** The daemons' UDP probes, which always take the tunnel and pass its gate. */
export const IS_PROBE = `udp sport ${CONTROL_PORT} udp dport ${CONTROL_PORT}`;
export const DAEMON_PORTS = [CONTROL_PORT, LEGACY_PORT];
/** The protocols whose replies tailscaled admits only if it carried the request. */
export const IS_FLOW = 'meta l4proto { udp, sctp }';
/** Hop-by-hop, routing and destination options. tailscaled does not look past them, so it must judge such a packet. */
export const IPV6_OPTIONS = '0, 43, 60';

/** As many as conntrack keeps on most hosts. Memory is taken only as a set fills. */
const MAX_FLOWS = 262_144;

/** For each direction: the fields of a packet that have the peer's address and ours, and the peer's port and ours. */
const FIELDS = {
  in: { peer: 'saddr', self: 'daddr', ports: 'th sport . th dport' },
  out: { peer: 'daddr', self: 'saddr', ports: 'th dport . th sport' },
} as const;
type Direction = keyof typeof FIELDS;

/**
 * Names one tunnel's chain or set after its interface, as in `acl/bob`, so that the name outlasts other tunnels. nft
 * allows no = or + in a name. Those become /3d and /2b, which is unambiguous because no interface has a slash.
 */
export function nameFor(purpose: string, { device }: AdmittedPeer): string {
  return `${purpose}/${device.replaceAll('=', '/3d').replaceAll('+', '/2b')}`;
}

export function sharedSets(admitted: readonly AdmittedPeer[]): NamedSet[] {
  return [
    dynamicSet('pings_by_tailscale', 'typeof icmp id', '5s', 1024),
    ...FAMILIES.flatMap((family) => {
      const flow = `type ipv${family}_addr . ipv${family}_addr . inet_proto . inet_service . inet_service`;
      return [
        // The ingress hook comes before conntrack, so the gate has its own record of what this host has sent.
        dynamicSet(`sent${family}`, flow, '10m', MAX_FLOWS),
        dynamicSet(`by_tunnel${family}`, flow, '2m', MAX_FLOWS),
        dynamicSet(`just_by_tunnel${family}`, flow, '2s', 4096),
        ...admitted.flatMap((peer) =>
          peer.routed?.networks.length
            ? networkSet(nameFor(`behind${family}`, peer), family, peer.routed.networks)
            : [],
        ),
      ];
    }),
  ];
}

/** A rule for each family. `flow` is the packet's key in the sets of flows: the peer's address and port come first. */
export function forFlows(direction: Direction, rule: (family: Family, flow: string) => string): Rules {
  const { peer, self, ports } = FIELDS[direction];
  return FAMILIES.map((family) =>
    rule(family, `${IP[family]} ${peer} . ${IP[family]} ${self} . meta l4proto . ${ports}`),
  );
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
): Rules {
  const routers = admitted.filter(({ routed }) => routed?.networks.length);
  return FAMILIES.map((family) =>
    routers.map(
      (peer) => `${IP[family]} ${FIELDS[direction].peer} @${nameFor(`behind${family}`, peer)} goto ${chainOf(peer)}`,
    ),
  );
}
