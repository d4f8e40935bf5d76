// Which of the packets that leave by Tailscale's link go through a transparent tunnel instead.
// They get their tunnel's mark once routing, NAT and the host's firewall are done with them.
// In these chains, `accept` leaves a packet to tailscaled.

import { FAMILIES, ofFamily, TAILNET_RANGES } from '../../common/address.ts';
import type { HostSnapshot } from '../model.ts';
import {
  baseChain,
  type Chain,
  chain,
  type Declaration,
  forAddresses,
  forAny,
  HOOK_PRIORITY,
  hex,
  IP,
  quoted,
  type Rules,
} from '../nft.ts';
import { spliceMarkFor } from '../numbers.ts';
import { IS_FLOW, sendingChains } from './flows.ts';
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
} from './peers.ts';

export function outboundChains(
  all: readonly AdmittedPeer[],
  { tailscaleLink, linkIndexes }: HostSnapshot,
): Declaration[] {
  const admitted = all.flatMap((peer) => {
    const linkIndex = linkIndexes.get(peer.device);
    return linkIndex === undefined ? [] : { ...peer, mark: spliceMarkFor(linkIndex) };
  });
  const routedPeers = admitted.filter(({ routed }) => routed?.isSent);
  const selves = admitted.flatMap(({ pairs }) => pairs.map(({ self }) => self));
  const toPeer = dispatch('to_peer', admitted, 'out', ['peer', 'self']);
  const routedToPeer = dispatch('routed_to_peer', routedPeers, 'out', ['peer']);
  return [
    ...toPeer.maps,
    ...routedToPeer.maps,
    baseChain(
      'splice',
      { hook: 'postrouting', priority: HOOK_PRIORITY.last },
      `oifname != ${quoted(tailscaleLink)} accept`,
      toPeer.rules,
      // What this host forwards from another tailnet address, such as a service's, is for tailscaled to judge.
      FAMILIES.map((family) =>
        forAny(
          ofFamily(family, selves),
          (own) => `${IP[family]} saddr ${ofFamily(family, TAILNET_RANGES)} ${IP[family]} saddr != ${own} accept`,
        ),
      ),
      routedToPeer.rules,
      byNetwork(routedPeers, 'out', (peer) => nameFor('routed_to_peer', peer)),
    ),
    ...admitted.flatMap((peer) => [
      sendChain('to_peer', peer),
      ...(peer.routed?.isSent ? [sendChain('routed_to_peer', peer)] : []),
      ...sendingChains(peer),
      chain(nameFor('into_tunnel', peer), `${HAS_LAPSED} accept`, `meta mark set ${hex(peer.mark)}`),
    ]),
  ];
}

function sendChain(purpose: 'to_peer' | 'routed_to_peer', peer: AdmittedPeer): Chain {
  const { pairs, isCarrying, peerPorts } = peer;
  const byTunnel = `goto ${nameFor('into_tunnel', peer)}`;
  const leaveToTailscaled = (side: 's' | 'd', end: 'self' | 'peer', ports: readonly number[]): Rules =>
    forAddresses(
      pairs.map((pair) => pair[end]),
      (ip, set) => `tcp ${side}port { ${[...new Set(ports)].join(', ')} } ${ip} ${side}addr ${set} accept`,
    );
  return chain(
    nameFor(purpose, peer),
    `ip6 nexthdr { ${IPV6_OPTIONS} } accept`,
    purpose === 'to_peer' && `${IS_PROBE} ${byTunnel}`,
    `${IS_FLOW} goto ${nameFor('record', peer)}`,
    purpose === 'to_peer' && [IS_TEST, IS_TEST_REPLY].map((test) => `${test} ${byTunnel}`),
    isCarrying && [
      leaveToTailscaled('s', 'self', DAEMON_PORTS),
      leaveToTailscaled('d', 'peer', [...DAEMON_PORTS, ...peerPorts]),
      // `tailscale ping --icmp` is sent by tailscaled itself, which must see the reply.
      ['icmp', 'icmpv6'].map((icmp) => `${icmp} type echo-reply ${icmp} id @pings_by_tailscale accept`),
      byTunnel,
    ],
  );
}
