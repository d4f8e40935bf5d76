// The gate: what may pass from a transparent tunnel to Tailscale's link.
// A packet gets there only by the gate's mark and `forwardToHop`, so without either table none does.

import type { Family } from '../../common/address.ts';
import { FAMILIES, familyOf, singleAddress } from '../../common/address.ts';
import { mergeNetworks } from '../../common/networks.ts';
import { formatRange } from '../../common/ports.ts';
import type { Grant, Permissions } from '../../tailnet/packet-filter.ts';
import { deliveredNetworks } from '../../tailnet/routes.ts';
import type { HostSnapshot } from '../model.ts';
import { chain, forAddresses, forAny, HOOK_PRIORITY, IP, type Line, networkSet, quoted } from '../nft.ts';
import { SPLICE_MARK } from '../numbers.ts';
import { HAS_LAPSED, renewalChain } from './lease.ts';
import {
  type AdmittedPeer,
  byNetwork,
  byPeer,
  DAEMON_PORTS,
  forFlows,
  IPV6_OPTIONS,
  IS_FLOW,
  IS_TEST,
  IS_TEST_REPLY,
  type TransparentRouting,
} from './peers.ts';

/** A fragment that starts sooner, in units of 8 bytes, could overwrite the header that was judged. */
const FIRST_SAFE_FRAGMENT = 10;
/** By number, since nft looks such names up in /etc/protocols, which a small system lacks. */
const IPV6_FRAGMENT = 44;
const IPV4_OFFSET = 'ip frag-off & 0x1fff';
const ADMIT = 'goto admit';

export function inboundChains(
  { admitted, gateLink, ownPorts, ownRoutes, leaseSeconds }: TransparentRouting,
  { tailscaleLink, addresses }: Pick<HostSnapshot, 'tailscaleLink' | 'addresses'>,
): string[] {
  const peers = admitted.flatMap(({ pairs }) => pairs.map(({ peer }) => peer));
  const selves = admitted.flatMap(({ pairs }) => pairs.map(({ self }) => singleAddress(self)));
  const delivered =
    ownRoutes.length > 0
      ? mergeNetworks([...selves, ...deliveredNetworks(ownRoutes, addresses)])
      : [...new Set(selves)];
  const flowSets = admitted.every(({ isCarrying }) => isCarrying) ? ['by_tunnel'] : ['by_tunnel', 'just_by_tunnel'];
  const noteFlows = (verb: 'update' | 'delete'): Line =>
    flowSets.map((set) => forFlows('in', (family, flow) => `${IS_FLOW} ${verb} @${set}${family} { ${flow} }`));
  return [
    ...FAMILIES.map((family) => networkSet(`delivered${family}`, family, delivered)),
    renewalChain(HOOK_PRIORITY.first, leaseSeconds),
    chain(
      'gate',
      ingressHook(gateLink, 0),
      'meta mark != 0 drop comment "the hop has sent it back"',
      `${HAS_LAPSED} drop`,
      byPeer(admitted, 'in', (index) => `from_peer${index}`),
      FAMILIES.map((family) => `${IP[family]} daddr @delivered${family} goto routed_in`),
      'drop',
    ),
    chain(
      'routed_in',
      byNetwork(admitted, 'in', (_, index) => `routed_from_peer${index}`),
      'drop',
    ),
    ...admitted.flatMap((peer, index) => peerChains(peer, index, ownPorts)),
    chain('admit', `meta mark set ${SPLICE_MARK}`),

    chain(
      'arrive',
      `type filter hook prerouting priority ${HOOK_PRIORITY.first}`,
      `iifname != ${quoted(tailscaleLink)} accept`,
      `meta mark ${SPLICE_MARK} meta mark set 0 goto from_tunnel`,
      [IS_TEST, IS_TEST_REPLY].map((match) => forAddresses(peers, (ip, set) => `${match} ${ip} saddr ${set} drop`)),
      byNetwork(admitted, 'in', () => 'from_tailscale'),
      forAddresses(peers, (ip, set) => `${ip} saddr ${set} goto from_tailscale`),
    ),
    // These two note which way a request came, since its reply must go back the same way.
    chain('from_tunnel', 'meta l4proto tcp accept', noteFlows('update'), notePings('delete')),
    chain('from_tailscale', noteFlows('delete'), notePings('update')),
  ];
}

/** The one chain of our netdev table. No other family can send a packet out of a link. */
export function forwardToHop(gateLink: string, hopIndex: number): string {
  // nft would list a plain index as the link's name, and a saved ruleset would then not load without that link.
  const hop = `numgen inc mod 1 offset ${hopIndex}`;
  return chain('to_hop', ingressHook(gateLink, 1), `meta mark ${SPLICE_MARK} fwd to ${hop}`);
}

/** On the loopback, traffic control has labelled our packets as for another host, which IP would drop. */
function ingressHook(link: string, priority: number): Line {
  return [
    `type filter hook ingress device ${quoted(link)} priority ${priority}`,
    link === 'lo' && 'meta pkttype != other accept',
  ];
}

function notePings(verb: 'update' | 'delete'): Line {
  return ['icmp', 'icmpv6'].map((icmp) => `${icmp} type echo-request ${verb} @pings_by_tailscale { ${icmp} id }`);
}

function peerChains({ pairs, routed }: AdmittedPeer, index: number, ownPorts: readonly number[]): string[] {
  // Through Tailscale these reach tailscaled. Here they would reach whatever else listens, such as sshd.
  const closeOwnPorts = forAddresses(
    pairs.map(({ self }) => self),
    (ip, set) => `${ip} daddr ${set} tcp dport { ${[...new Set([...DAEMON_PORTS, ...ownPorts])].join(', ')} } drop`,
  );
  const pairRules = pairs.map(({ self, permissions }) =>
    permissionRules(familyOf(self), `meta nfproto ipv${familyOf(self)}`, permissions),
  );
  const own = aclChain(`from_peer${index}`, [`${IS_TEST} ${ADMIT}`, closeOwnPorts], pairRules);
  return routed ? [own, aclChain(`routed_from_peer${index}`, closeOwnPorts, routed.grants.map(grantRules))] : [own];
}

/** The checks of Tailscale's filter, in its order. `exceptions` decide new TCP connections ahead of the ACLs. */
function aclChain(name: string, exceptions: Line, acls: Line): string {
  return chain(
    name,
    `ip6 nexthdr { ${IPV6_OPTIONS} } drop`,
    `frag nexthdr { ${IPV6_OPTIONS}, ${IPV6_FRAGMENT} } drop`,
    [IPV4_OFFSET, 'frag frag-off'].map((offset) => [
      `${offset} >= ${FIRST_SAFE_FRAGMENT} ${ADMIT}`,
      `${offset} != 0 drop`,
    ]),
    `tcp flags & (syn | ack) != syn ${ADMIT}`,
    exceptions,
    forFlows('in', (family, flow) => `${IS_FLOW} ${flow} @sent${family} update @sent${family} { ${flow} } ${ADMIT}`),
    `icmp type { echo-reply, destination-unreachable, time-exceeded } ${ADMIT}`,
    `icmpv6 type { echo-reply, destination-unreachable, time-exceeded, packet-too-big, parameter-problem } ${ADMIT}`,
    acls,
    'drop',
  );
}

function grantRules({ sources, destinations, permissions }: Grant): Line {
  const family = familyOf(sources.join());
  const match = `${IP[family]} saddr { ${sources.join(', ')} } ${IP[family]} daddr { ${destinations.join(', ')} }`;
  return permissionRules(family, match, permissions);
}

function permissionRules(family: Family, match: string, { ports, icmp, otherProtocols }: Permissions): Line {
  return [
    Object.entries(ports).map(([protocol, ranges]) =>
      forAny(ranges.map(formatRange), (set) => `${match} ${protocol} dport ${set} ${ADMIT}`),
    ),
    icmp && `${match} meta l4proto ${family === 4 ? 'icmp' : 'icmpv6'} ${ADMIT}`,
    forAny(otherProtocols, (set) => `${match} meta l4proto ${set} ${ADMIT}`),
  ];
}
