// Lets TCP between two hosts' own sockets use more of a tunnel's path than Tailscale's MTU. Tailscale's link keeps its MTU,
// and a route to the peer has a larger one. Open connections follow that route's MTU as it changes, without any ICMP.

import { FAMILIES, familyOf, singleAddress } from '../../common/address.ts';
import { TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import { formatRange } from '../../common/ports.ts';
import type { HostSnapshot, Route, Rule } from '../model.ts';
import { baseChain, chain, type Declaration, dynamicSet, HOOK_PRIORITY, hex, quoted } from '../nft.ts';
import { CONTROL_PORT, MEASURING_PORTS, PRIORITY, TABLE, TAILSCALE_MTU_BIT } from '../numbers.ts';
import { HAS_LAPSED } from './lease.ts';
import { type AdmittedPeer, DAEMON_PORTS } from './peers.ts';

const IP_AND_TCP_HEADERS = { 4: 40, 6: 60 } as const;
const CONNECTION = 'tcp sport . tcp dport';

/** For the chain `splice`. */
export const CLAMP_OTHERS = 'tcp flags syn jump clamp_others';

export function largerRoutes(
  admitted: readonly AdmittedPeer[],
  { tailscaleLink: device }: HostSnapshot,
): { routes: Route[]; rules: Rule[] } {
  const routes = admitted.flatMap(({ pairs, sizes }) =>
    pairs.flatMap(({ peer }): Route[] => {
      if (!sizes) return [];
      const way = { destination: singleAddress(peer), device };
      // A connection's MSS is fixed when it opens, so it is offered the most that a later proof may allow.
      const advmss = sizes.limit - IP_AND_TCP_HEADERS[familyOf(peer)];
      return [
        { ...way, table: TABLE.largerTcp, mtu: sizes.tcp, advmss },
        { ...way, table: TABLE.largerProbes, mtu: sizes.limit },
      ];
    }),
  );
  const rules = FAMILIES.flatMap((family): Rule[] => {
    const own = { family, priority: PRIORITY.largerPackets, fromHost: true };
    const [mark, sourcePorts] = [{ value: 0, mask: TAILSCALE_MTU_BIT }, [CONTROL_PORT, CONTROL_PORT] as const];
    return [
      { ...own, protocol: 'tcp', mark, action: { kind: 'lookup', table: TABLE.largerTcp } },
      { ...own, protocol: 'udp', sourcePorts, action: { kind: 'lookup', table: TABLE.largerProbes } },
    ];
  });
  return { routes, rules: routes.length > 0 ? rules : [] };
}

export function largerChains({ tailscaleLink }: HostSnapshot): Declaration[] {
  const link = quoted(tailscaleLink);
  return [
    // What lies behind a host has not been proved to carry more, and may get no ICMP. So a connection that is forwarded, or
    // that will go by Tailscale, opens with the MSS that it would have without a tunnel.
    chain(
      'clamp_others',
      `iifname ${link} goto clamp`,
      `oifname != ${link} return`,
      'iif != 0 goto clamp',
      // The load of `bench` is to meet what other connections do.
      ['sport', 'dport'].map((side) => `tcp ${side} ${formatRange(MEASURING_PORTS.tunnel.load)} return`),
      ['sport', 'dport'].map((side) => `tcp ${side} { ${DAEMON_PORTS.join(', ')} } goto clamp`),
      `${HAS_LAPSED} goto clamp`,
    ),
    chain(
      'clamp',
      FAMILIES.map(
        (family) =>
          `meta nfproto ipv${family} tcp option maxseg size set ${TAILSCALE_MTU - IP_AND_TCP_HEADERS[family]}`,
      ),
    ),
    // A daemon that hangs cannot lower its routes. So once the lease has lapsed, one packet of each connection takes
    // Tailscale's own route, and the kernel tells the socket that it is too big. If the host's firewall drops even that
    // message, only this packet is lost, and tailscaled carries the others as they are.
    dynamicSet('told_to_shrink', 'type inet_service . inet_service', '1m', 65_536),
    baseChain(
      'shrink',
      { type: 'route', hook: 'output', priority: HOOK_PRIORITY.last },
      `meta l4proto tcp meta length > ${TAILSCALE_MTU} oifname ${link} ${HAS_LAPSED} ${CONNECTION} != @told_to_shrink ` +
        `update @told_to_shrink { ${CONNECTION} } meta mark set meta mark | ${hex(TAILSCALE_MTU_BIT)}`,
    ),
  ];
}
