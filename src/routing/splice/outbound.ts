// Which of the packets that leave by Tailscale's link go through a transparent tunnel instead.
// They get their tunnel's mark once routing, NAT and the host's firewall are done with them.
// In these chains, `accept` leaves a packet to tailscaled.

import { FAMILIES, ofFamily, TAILNET_RANGES } from '../../common/address.ts';
import type { AddressPair } from '../../tailnet/policy.ts';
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
import { HAS_LAPSED } from './lease.ts';
import {
  type AdmittedPeer,
  byNetwork,
  DAEMON_PORTS,
  dispatch,
  forFlows,
  IPV6_OPTIONS,
  IS_FLOW,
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
      ...sendChains('to_peer', peer),
      ...(peer.routed?.isSent ? sendChains('routed_to_peer', peer) : []),
      chain(nameFor('into_tunnel', peer), `${HAS_LAPSED} accept`, `meta mark set ${hex(peer.mark)}`),
    ]),
  ];
}

function sendChains(purpose: 'to_peer' | 'routed_to_peer', peer: AdmittedPeer): Chain[] {
  const { pairs, isCarrying, peerPorts } = peer;
  const name = nameFor(purpose, peer);
  const byTunnel = `goto ${nameFor('into_tunnel', peer)}`;
  // Where the ACLs admit any UDP from the peer, the gate needs no record of the flows that this host begins.
  const admitsAllReplies = purpose === 'to_peer' && pairs.every(admitsAllUdp);
  const record = (family: number, flow: string): string => `update @sent${family} { ${flow} }`;
  const leaveToTailscaled = (side: 's' | 'd', end: 'self' | 'peer', ports: readonly number[]): Rules =>
    forAddresses(
      pairs.map((pair) => pair[end]),
      (ip, set) => `tcp ${side}port { ${[...new Set(ports)].join(', ')} } ${ip} ${side}addr ${set} accept`,
    );
  return [
    chain(
      name,
      `ip6 nexthdr { ${IPV6_OPTIONS} } accept`,
      purpose === 'to_peer' && `${IS_PROBE} ${byTunnel}`,
      `${IS_FLOW} goto flow_${name}`,
      purpose === 'to_peer' && [IS_TEST, IS_TEST_REPLY].map((test) => `${test} ${byTunnel}`),
      isCarrying && [
        leaveToTailscaled('s', 'self', DAEMON_PORTS),
        leaveToTailscaled('d', 'peer', [...DAEMON_PORTS, ...peerPorts]),
        // `tailscale ping --icmp` is sent by tailscaled itself, which must see the reply.
        ['icmp', 'icmpv6'].map((icmp) => `${icmp} type echo-reply ${icmp} id @pings_by_tailscale accept`),
        byTunnel,
      ],
    ),
    chain(
      `flow_${name}`,
      `ct direction reply goto reply_${name}`,
      isCarrying && admitsAllReplies && `meta l4proto udp ${byTunnel}`,
      // If the set is full, the gate would not know the reply. The rule then fails, and tailscaled gets the flow.
      forFlows('out', (family, flow) => `${record(family, flow)} ${isCarrying ? byTunnel : 'accept'}`),
    ),
    // The peer's tailscaled admits a reply only if it carried the request, so a reply goes the way that its request came.
    // After a fallback the tunnel may be dead, so it gets a reply only if the request has just come through it.
    chain(
      `reply_${name}`,
      !admitsAllReplies && forFlows('out', record),
      forFlows('out', (family, flow) =>
        isCarrying
          ? `${flow} @by_tunnel${family} update @by_tunnel${family} { ${flow} } ${byTunnel}`
          : `${flow} @just_by_tunnel${family} ${byTunnel}`,
      ),
    ),
  ];
}

function admitsAllUdp({ permissions }: AddressPair): boolean {
  return permissions.ports.udp.some(([first, last]) => first <= 1 && last === 65535);
}
