// Which of the packets that leave by Tailscale's link go through a transparent tunnel instead.
// They get their tunnel's mark once routing, NAT and the host's firewall are done with them.
// In these chains, `accept` leaves a packet to tailscaled.

import type { HostSnapshot } from '../model.ts';
import {
  baseChain,
  type Chain,
  chain,
  type Declaration,
  forAddresses,
  HOOK_PRIORITY,
  hex,
  quoted,
  type Rules,
} from '../nft.ts';
import { spliceMarkFor } from '../numbers.ts';
import { IS_FLOW, sendingChains } from './flows.ts';
import { followPeer, forwardingChains, LEAVE_OTHER_SOURCES } from './forwarded.ts';
import { CLAMP_OTHERS, largerChains } from './larger-packets.ts';
import { HAS_LAPSED } from './lease.ts';
import {
  type AdmittedPeer,
  byNetwork,
  DAEMON_PORTS,
  dispatch,
  IPV6_OPTIONS,
  IS_PROBE,
  IS_TEST,
  IS_TEST_REPLY,
  nameFor,
  type TransparentRouting,
} from './peers.ts';

export function outboundChains(
  { admitted: all, ownRoutes, allowsLarger }: TransparentRouting,
  snapshot: HostSnapshot,
): Declaration[] {
  const { tailscaleLink, linkIndexes } = snapshot;
  const admitted = all.flatMap((peer) => {
    const linkIndex = linkIndexes.get(peer.device);
    return linkIndex === undefined ? [] : { ...peer, mark: spliceMarkFor(linkIndex) };
  });
  const routedPeers = admitted.filter(({ routed }) => routed?.isSent);
  const toPeer = dispatch('to_peer', admitted, 'out', ['peer', 'self']);
  const routedToPeer = dispatch('routed_to_peer', routedPeers, 'out', ['peer']);
  return [
    ...toPeer.maps,
    ...routedToPeer.maps,
    ...forwardingChains(admitted, ownRoutes),
    ...(allowsLarger ? largerChains(snapshot) : []),
    baseChain(
      'splice',
      { hook: 'postrouting', priority: HOOK_PRIORITY.last },
      allowsLarger && CLAMP_OTHERS,
      `oifname != ${quoted(tailscaleLink)} accept`,
      toPeer.rules,
      LEAVE_OTHER_SOURCES,
      routedToPeer.rules,
      byNetwork(routedPeers, 'out', (peer) => nameFor('routed_to_peer', peer)),
    ),
    ...admitted.flatMap((peer) => [
      sendChain('to_peer', peer),
      ...(peer.routed?.isSent ? [sendChain('routed_to_peer', peer)] : []),
      ...sendingChains(peer),
      chain(nameFor('into_tunnel', peer), `${HAS_LAPSED} accept`, followPeer(peer), `meta mark set ${hex(peer.mark)}`),
    ]),
  ];
}

function sendChain(purpose: 'to_peer' | 'routed_to_peer', peer: AdmittedPeer): Chain {
  const { pairs, isCarrying, peerPorts } = peer;
  const byTunnel = `goto ${nameFor('into_tunnel', peer)}`;
  const servedPorts = [...DAEMON_PORTS, ...peerPorts];
  const portSet = (ports: readonly number[]): string => `{ ${[...new Set(ports)].join(', ')} }`;
  const leaveToTailscaled = (side: 's' | 'd', end: 'self' | 'peer', ports: readonly number[]): Rules =>
    forAddresses(
      pairs.map((pair) => pair[end]),
      (ip, set) => `tcp ${side}port ${portSet(ports)} ${ip} ${side}addr ${set} accept`,
    );
  return chain(
    nameFor(purpose, peer),
    `ip6 nexthdr { ${IPV6_OPTIONS} } accept`,
    // Most packets are TCP that no later rule concerns.
    isCarrying && `tcp sport != ${portSet(DAEMON_PORTS)} tcp dport != ${portSet(servedPorts)} ${byTunnel}`,
    purpose === 'to_peer' && `${IS_PROBE} ${byTunnel}`,
    `${IS_FLOW} goto ${nameFor('record', peer)}`,
    purpose === 'to_peer' && [IS_TEST, IS_TEST_REPLY].map((test) => `${test} ${byTunnel}`),
    isCarrying && [
      leaveToTailscaled('s', 'self', DAEMON_PORTS),
      leaveToTailscaled('d', 'peer', servedPorts),
      // A reply goes the way that its ping came, since tailscaled must see those to `tailscale ping --icmp`.
      ['icmp', 'icmpv6'].map((icmp) => `${icmp} type echo-reply ${icmp} id != @pings_by_tunnel accept`),
      byTunnel,
    ],
  );
}
