// The gate: what may pass from a transparent tunnel to Tailscale's link.
// A packet needs both the gate's mark and `forwardToHop` to get there, so if either table is missing, none does.

import { FAMILIES, ofFamily, singleAddress } from '../../common/address.ts';
import { mergeNetworks } from '../../common/networks.ts';
import { deliveredNetworks } from '../../tailnet/routes.ts';
import type { HostSnapshot } from '../model.ts';
import {
  baseChain,
  type Chain,
  chain,
  type Declaration,
  forwardTo,
  HOOK_PRIORITY,
  hasMark,
  IP,
  namedSet,
  networkSet,
  quoted,
  type Rules,
} from '../nft.ts';
import { ADMITTED } from '../numbers.ts';
import { aclChains, UNUSUAL_HEADERS } from './acl.ts';
import { hearingChains, IS_FLOW } from './flows.ts';
import { noteTunnelled } from './forwarded.ts';
import { HAS_LAPSED } from './lease.ts';
import {
  type AdmittedPeer,
  byNetwork,
  dispatch,
  IS_PROBE,
  IS_TEST,
  IS_TEST_REPLY,
  nameFor,
  type TransparentRouting,
} from './peers.ts';

/** What they admit goes to the chain `admit`. */
export function gateChains(routing: TransparentRouting, { addresses }: HostSnapshot): Declaration[] {
  const { admitted, gateLink, ownPorts, ownRoutes } = routing;
  const selves = [...new Set(admitted.flatMap(({ pairs }) => pairs.map(({ self }) => singleAddress(self))))];
  const delivered =
    ownRoutes.length > 0 ? mergeNetworks([...selves, ...deliveredNetworks(ownRoutes, addresses)]) : selves;
  const routedPeers = admitted.filter(({ routed }) => routed);
  const toAcl = dispatch('acl', admitted, 'in', ['peer', 'self']);
  const toRoutedAcl = dispatch('routed_acl', routedPeers, 'in', ['peer']);
  return [
    ...FAMILIES.map((family) => networkSet(`delivered${family}`, family, delivered)),
    ...toAcl.maps,
    ...toRoutedAcl.maps,
    ingressChain(
      'gate',
      gateLink,
      0,
      'meta mark != 0 drop comment "the hop has sent it back"',
      `${HAS_LAPSED} drop`,
      toAcl.rules,
      FAMILIES.map((family) => `${IP[family]} daddr @delivered${family} goto routed_in`),
      'drop',
    ),
    chain(
      'routed_in',
      toRoutedAcl.rules,
      byNetwork(routedPeers, 'in', (peer) => nameFor('routed_acl', peer), 'sources'),
      'drop',
    ),
    UNUSUAL_HEADERS,
    ...admitted.flatMap((peer) => aclChains(peer, ownPorts)),
  ];
}

/** Notes each request on Tailscale's link and how it came, since that decides which way its reply may go. */
export function arrivalChains(admitted: readonly AdmittedPeer[], { tailscaleLink }: HostSnapshot): Declaration[] {
  const peers = admitted.flatMap(({ pairs }) => pairs.map(({ peer }) => peer));
  const fromPeer = FAMILIES.map((family) => `${IP[family]} saddr @peers${family}`);
  const hear = `${IS_FLOW} jump hear`;
  const notePings = (verb: 'update' | 'delete'): Rules =>
    ['icmp', 'icmpv6'].map((icmp) => `${icmp} type echo-request ${verb} @pings_by_tunnel { ${icmp} id }`);
  return [
    ...FAMILIES.map((family) => namedSet(`peers${family}`, [`type ipv${family}_addr`], ofFamily(family, peers))),
    baseChain(
      'arrive',
      { hook: 'prerouting', priority: HOOK_PRIORITY.first },
      `iifname != ${quoted(tailscaleLink)} accept`,
      `${hasMark(ADMITTED)} goto from_tunnel`,
      // A probe or test connection that came by Tailscale would prove nothing about the tunnel.
      [IS_PROBE, IS_TEST, IS_TEST_REPLY].map((test) => fromPeer.map((match) => `${test} ${match} drop`)),
      fromPeer.map((match) => `${match} goto from_tailscale`),
      byNetwork(admitted, 'in', () => 'from_tailscale'),
    ),
    chain(
      'from_tunnel',
      noteTunnelled(admitted, 'update'),
      'meta l4proto tcp meta mark set 0 accept',
      hear,
      'meta mark set 0',
      notePings('update'),
    ),
    chain('from_tailscale', noteTunnelled(admitted, 'delete'), hear, notePings('delete')),
    ...hearingChains(admitted),
  ];
}

/** This goes in our netdev table, since no other family can send a packet out of a link. */
export function forwardToHop(gateLink: string, hopIndex: number): Chain {
  return ingressChain('to_hop', gateLink, 1, `${hasMark(ADMITTED)} ${forwardTo(hopIndex)}`);
}

/** On the loopback, our packets are those that traffic control has labelled as for another host, which IP would drop. */
function ingressChain(name: string, device: string, priority: number, ...rules: readonly Rules[]): Chain {
  const skipOthers = device === 'lo' && 'meta pkttype != other accept';
  return baseChain(name, { hook: 'ingress', device, priority }, skipOthers, rules);
}
