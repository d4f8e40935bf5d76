// What the inbound and outbound rules of transparent tunnels share. docs/transparent.md describes the splice.

import type { Cidr } from '../../common/address.ts';
import { FAMILIES, type Family, familyOf, ofFamily } from '../../common/address.ts';
import { formatRange } from '../../common/ports.ts';
import type { AddressPair, PeerPolicy } from '../../tailnet/policy.ts';
import type { Splice } from '../model.ts';
import { forAny, IP, type Line, networkSet } from '../nft.ts';
import { CONTROL_PORT, LEGACY_PORT, TEST_PORTS } from '../numbers.ts';

/** A transparent tunnel whose ACLs are known. */
export interface AdmittedPeer {
  readonly device: string;
  readonly pairs: readonly AddressPair[];
  /** This host's traffic for the peer goes through it. */
  readonly isCarrying: boolean;
  /** The TCP ports that the peer's tailscaled serves itself. */
  readonly peerPorts: readonly number[];
  /** Undefined if only the two nodes' own addresses may use the tunnel. */
  readonly routed?: Routed;
}

/** Traffic whose source or destination is not the node itself, but lies behind it. */
export interface Routed extends Pick<PeerPolicy, 'networks' | 'grants'> {
  /** The peer's gate admits such traffic too, so this host may send it. */
  readonly isSent: boolean;
}

export interface TransparentRouting extends Splice {
  /** The links that the rules know. The gate drops all that the others bring. */
  readonly ruledLinks: readonly string[];
  readonly admitted: readonly AdmittedPeer[];
  readonly ownPorts: readonly number[];
  /** The routes that this node advertises. */
  readonly ownRoutes: readonly Cidr[];
  readonly leaseSeconds: number;
}

export const IS_TEST = `tcp sport ${formatRange(TEST_PORTS)} tcp dport ${CONTROL_PORT}`;
export const IS_TEST_REPLY = `tcp sport ${CONTROL_PORT} tcp dport ${formatRange(TEST_PORTS)}`;
export const DAEMON_PORTS = [CONTROL_PORT, LEGACY_PORT];
/** The protocols whose replies tailscaled admits only if it carried the request. */
export const IS_FLOW = 'meta l4proto { udp, sctp }';
/**
 * Hop-by-hop, routing and destination options. tailscaled does not look past them, so only it can judge such a packet.
 */
export const IPV6_OPTIONS = '0, 43, 60';

/** As many as conntrack holds on most hosts. Memory is taken only as a set fills. */
const MAX_FLOWS = 262_144;

export function spliceSets({ admitted }: TransparentRouting): string[] {
  const set = (name: string, type: string, timeout: string, size: number): string =>
    `set ${name} { ${type}; flags dynamic, timeout; timeout ${timeout}; size ${size}; }\n`;
  return [
    // Each renewal sets a timeout of its own.
    set('lease', 'type mark', '1s', 8),
    set('pings_by_tailscale', 'typeof icmp id', '5s', 1024),
    ...FAMILIES.flatMap((family) => {
      const flow = `type ipv${family}_addr . ipv${family}_addr . inet_proto . inet_service . inet_service`;
      // The ingress hook comes before conntrack, so the gate has its own record of what this host has sent.
      return [
        ...admitted.flatMap(({ routed }, index) =>
          routed?.networks.length ? [networkSet(`behind${family}_peer${index}`, family, routed.networks)] : [],
        ),
        set(`sent${family}`, flow, '10m', MAX_FLOWS),
        set(`by_tunnel${family}`, flow, '2m', MAX_FLOWS),
        set(`just_by_tunnel${family}`, flow, '2s', 4096),
      ];
    }),
  ];
}

/** Which address of a packet is on the peer's side, and which on ours. */
const SIDES = { in: ['saddr', 'daddr'], out: ['daddr', 'saddr'] } as const;

/** A rule for each family. `flow` is the packet's key in the sets of flows: the peer's address and port come first. */
export function forFlows(direction: 'in' | 'out', rule: (family: Family, flow: string) => string): Line {
  const [peerSide, ownSide] = SIDES[direction];
  const ports = direction === 'in' ? 'th sport . th dport' : 'th dport . th sport';
  return FAMILIES.map((family) =>
    rule(family, `${IP[family]} ${peerSide} . ${IP[family]} ${ownSide} . meta l4proto . ${ports}`),
  );
}

/** Sends each packet between this node and a peer to that peer's chain. */
export function byPeer(
  admitted: readonly AdmittedPeer[],
  direction: 'in' | 'out',
  chainOf: (index: number) => string,
): Line {
  const [peerSide, ownSide] = SIDES[direction];
  return FAMILIES.map((family) => {
    const entries = admitted.flatMap(({ pairs }, index) =>
      pairs
        .filter(({ self }) => familyOf(self) === family)
        .map(({ self, peer }) => `${peer} . ${self} : goto ${chainOf(index)}`),
    );
    return forAny(entries, (map) => `${IP[family]} ${peerSide} . ${IP[family]} ${ownSide} vmap ${map}`);
  });
}

/** Sends each packet from or to a peer, or an address behind it, to that peer's chain. Peers without one are left out. */
export function byNetwork(
  admitted: readonly AdmittedPeer[],
  direction: 'in' | 'out',
  chainOf: (routed: Routed, index: number) => string | false,
): Line {
  const [side] = SIDES[direction];
  const peers = admitted.flatMap(({ pairs, routed }, index) => {
    const target = routed && chainOf(routed, index);
    return target
      ? [{ target, index, addresses: pairs.map(({ peer }) => peer), hasNetworks: routed.networks.length > 0 }]
      : [];
  });
  return FAMILIES.map((family) => [
    forAny(
      peers.flatMap(({ addresses, target }) =>
        ofFamily(family, addresses).map((address) => `${address} : goto ${target}`),
      ),
      (map) => `${IP[family]} ${side} vmap ${map}`,
    ),
    peers.map(
      ({ hasNetworks, index, target }) =>
        hasNetworks && `${IP[family]} ${side} @behind${family}_peer${index} goto ${target}`,
    ),
  ]);
}
