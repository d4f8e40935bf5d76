// Which of the packets that leave by Tailscale's link go through a transparent tunnel instead.
// They get their tunnel's mark once routing, NAT and the host's firewall are done with them. The rest go to tailscaled.

import { FAMILIES, ofFamily, TAILNET_RANGES } from '../../common/address.ts';
import type { AddressPair } from '../../tailnet/policy.ts';
import type { HostSnapshot } from '../model.ts';
import type { Line } from '../nft.ts';
import { chain, forAddresses, forAny, HOOK_PRIORITY, IP, quoted } from '../nft.ts';
import { spliceMarkFor } from '../numbers.ts';
import { HAS_LAPSED } from './lease.ts';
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
} from './peers.ts';

export function outboundChains(all: readonly AdmittedPeer[], { tailscaleLink, linkIndexes }: HostSnapshot): string[] {
  const admitted = all.filter(({ device }) => linkIndexes.has(device));
  return [
    chain(
      'splice',
      `type filter hook postrouting priority ${HOOK_PRIORITY.last}`,
      `oifname != ${quoted(tailscaleLink)} accept`,
      byPeer(admitted, 'out', (index) => `to_peer${index}`),
      // What this host forwards from another tailnet address, such as a service's, is for tailscaled to judge.
      FAMILIES.map((family) =>
        forAny(
          ofFamily(
            family,
            admitted.flatMap(({ pairs }) => pairs.map(({ self }) => self)),
          ),
          (own) => `${IP[family]} saddr ${ofFamily(family, TAILNET_RANGES)} ${IP[family]} saddr != ${own} accept`,
        ),
      ),
      byNetwork(admitted, 'out', ({ isSent }, index) => isSent && `routed_to_peer${index}`),
    ),
    ...admitted.flatMap((admittedPeer, index) =>
      peerChains(admittedPeer, index, linkIndexes.get(admittedPeer.device) ?? 0),
    ),
  ];
}

/** In these chains, `accept` leaves a packet to tailscaled. */
function peerChains(peer: AdmittedPeer, index: number, linkIndex: number): string[] {
  const { pairs, routed } = peer;
  const byTunnel = `goto into_tunnel${index}`;
  const tests = [IS_TEST, IS_TEST_REPLY].map((match) => `${match} ${byTunnel}`);
  return [
    ...sendChains(`to_peer${index}`, peer, { byTunnel, tests, admitsAllReplies: pairs.every(admitsAllUdp) }),
    ...(routed?.isSent ? sendChains(`routed_to_peer${index}`, peer, { byTunnel, admitsAllReplies: false }) : []),
    chain(`into_tunnel${index}`, `${HAS_LAPSED} accept`, `meta mark set ${spliceMarkFor(linkIndex)}`),
  ];
}

interface Sending {
  readonly byTunnel: string;
  readonly tests?: Line;
  /** The ACLs admit any UDP from the peer, so the gate needs no record of the flows that this host begins. */
  readonly admitsAllReplies: boolean;
}

function sendChains(
  name: string,
  { pairs, isCarrying, peerPorts }: AdmittedPeer,
  { byTunnel, tests, admitsAllReplies }: Sending,
): string[] {
  const record = (family: number, flow: string): string => `update @sent${family} { ${flow} }`;
  const keep = (side: 's' | 'd', addresses: readonly string[], ports: readonly number[]): Line =>
    forAddresses(
      addresses,
      (ip, set) => `tcp ${side}port { ${[...new Set(ports)].join(', ')} } ${ip} ${side}addr ${set} accept`,
    );
  return [
    chain(
      name,
      `ip6 nexthdr { ${IPV6_OPTIONS} } accept`,
      `${IS_FLOW} goto flow_${name}`,
      tests,
      isCarrying && [
        keep(
          's',
          pairs.map(({ self }) => self),
          DAEMON_PORTS,
        ),
        keep(
          'd',
          pairs.map(({ peer }) => peer),
          [...DAEMON_PORTS, ...peerPorts],
        ),
        // `tailscale ping --icmp` is sent by tailscaled itself, which must see the reply.
        ['icmp', 'icmpv6'].map((icmp) => `${icmp} type echo-reply ${icmp} id @pings_by_tailscale accept`),
        byTunnel,
      ],
    ),
    chain(
      `flow_${name}`,
      `ct direction reply goto reply_${name}`,
      isCarrying && admitsAllReplies && `meta l4proto udp ${byTunnel}`,
      // Where the set is full, the gate would not know the reply, so tailscaled gets the flow.
      forFlows('out', (family, flow) => `${record(family, flow)} ${isCarrying ? byTunnel : 'accept'}`),
    ),
    // The peer's tailscaled admits a reply only if it carried the request, so a reply goes the way that came.
    // After a fallback the tunnel may be dead, and only a request that has just come through shows otherwise.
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
