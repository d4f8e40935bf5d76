// The ACL chains: Tailscale's packet filter for one peer, as nftables rules.

import { type Family, familyOf } from '../../common/address.ts';
import { formatRange } from '../../common/ports.ts';
import type { Grant, Permissions } from '../../tailnet/packet-filter.ts';
import { type Chain, chain, forAddresses, forAny, type Rules } from '../nft.ts';
import { replyRules } from './flows.ts';
import { type AdmittedPeer, DAEMON_PORTS, IPV6_OPTIONS, IS_PROBE, IS_TEST, matchEnds, nameFor } from './peers.ts';

/** A fragment that starts sooner, in units of 8 bytes, could overwrite the header that was judged. */
const FIRST_SAFE_FRAGMENT = 10;
/** By number, since nft looks such names up in /etc/protocols, which a small system lacks. */
const IPV6_FRAGMENT = 44;
const ADMIT = 'goto admit';

/** Judges later fragments and IPv6 options, in which no ACL can see a port. A first fragment returns, for the ACLs. */
export const UNUSUAL_HEADERS = chain(
  'unusual_headers',
  `ip6 nexthdr { ${IPV6_OPTIONS} } drop`,
  `frag nexthdr { ${IPV6_OPTIONS}, ${IPV6_FRAGMENT} } drop`,
  ['ip frag-off & 0x1fff', 'frag frag-off'].map((offset) => [
    `${offset} >= ${FIRST_SAFE_FRAGMENT} ${ADMIT}`,
    `${offset} != 0 drop`,
  ]),
);

/** One chain for traffic between the two nodes' own addresses, and one for routed traffic if the peer may send any. */
export function aclChains(peer: AdmittedPeer, ownPorts: readonly number[]): Chain[] {
  const { pairs, routed } = peer;
  // Through Tailscale, these ports reach tailscaled. Through the tunnel they would reach what else listens, such as sshd.
  const closeOwnPorts = forAddresses(
    pairs.map(({ self }) => self),
    (ip, set) => `${ip} daddr ${set} tcp dport { ${[...new Set([...DAEMON_PORTS, ...ownPorts])].join(', ')} } drop`,
  );
  const pairRules = pairs.map(({ self, permissions }) =>
    permissionRules(familyOf(self), `meta nfproto ipv${familyOf(self)}`, permissions),
  );
  const own = aclChain(nameFor('acl', peer), [`${IS_TEST} ${ADMIT}`, `${IS_PROBE} ${ADMIT}`, closeOwnPorts], pairRules);
  return routed ? [own, aclChain(nameFor('routed_acl', peer), closeOwnPorts, routed.grants.map(grantRules))] : [own];
}

/** The checks of Tailscale's filter, in its order. `exceptions` decide the daemons' and tailscaled's own ports ahead of the ACLs. */
function aclChain(name: string, exceptions: Rules, acls: Rules): Chain {
  return chain(
    name,
    'ip frag-off & 0x1fff != 0 jump unusual_headers',
    `ip6 nexthdr { ${IPV6_OPTIONS}, ${IPV6_FRAGMENT} } jump unusual_headers`,
    `tcp flags & (syn | ack) != syn ${ADMIT}`,
    exceptions,
    replyRules(ADMIT),
    `icmp type { echo-reply, destination-unreachable, time-exceeded } ${ADMIT}`,
    `icmpv6 type { echo-reply, destination-unreachable, time-exceeded, packet-too-big, parameter-problem } ${ADMIT}`,
    acls,
    'drop',
  );
}

function grantRules(grant: Grant): Rules {
  return permissionRules(familyOf(grant.sources[0] ?? ''), matchEnds(grant), grant.permissions);
}

function permissionRules(family: Family, match: string, { ports, icmp, otherProtocols }: Permissions): Rules {
  return [
    Object.entries(ports).map(([protocol, ranges]) =>
      forAny(ranges.map(formatRange), (set) => `${match} ${protocol} dport ${set} ${ADMIT}`),
    ),
    icmp && `${match} meta l4proto ${family === 4 ? 'icmp' : 'icmpv6'} ${ADMIT}`,
    forAny(otherProtocols, (set) => `${match} meta l4proto ${set} ${ADMIT}`),
  ];
}
