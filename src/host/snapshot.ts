import { addressOf, FAMILIES, lengthOf } from '../common/address.ts';
import { exists, readOrEmpty } from '../common/files.ts';
import { INTERFACE_FORMAT } from '../common/formats.ts';
import type { HostSnapshot, Route } from '../routing/model.ts';
import { FIRST_UNPRIVILEGED_PORT, LINK_GROUP, ROUTE_PROTOCOL, TABLE } from '../routing/numbers.ts';
import { listAddresses } from './netlink/addresses.ts';
import { type Link, listLinks } from './netlink/links.ts';
import { hasStrictRpFilter } from './netlink/netconf.ts';
import type { NextHop } from './netlink/next-hops.ts';
import type { KernelRoute } from './netlink/routes.ts';
import { listRules } from './netlink/rules.ts';
import type { Netlink } from './netlink/socket.ts';
import { listQdiscs } from './netlink/traffic-control.ts';
import type { RoutingWatch } from './routing-watch.ts';
import { stableSources } from './stable-addresses.ts';

export const VPN_LINK_KINDS = ['wireguard', 'tun', 'xfrm', 'vti', 'vti6', 'ovpn', 'ovpn-dco'];
const INNER_KINDS = ['bridge', 'veth', 'vxlan', 'ipip', 'dummy', ...VPN_LINK_KINDS];

export type KernelState = Readonly<Awaited<ReturnType<typeof readKernelState>>>;

/** The host's network as the kernel has it now. */
export async function readKernelState(route: Netlink, routing: RoutingWatch) {
  const firstOpenPort = Number.parseInt(await readOrEmpty('/proc/sys/net/ipv4/ip_unprivileged_port_start'), 10);
  return {
    hasOpenLowPorts: firstOpenPort < FIRST_UNPRIVILEGED_PORT,
    hasIpv6: await exists('/proc/sys/net/ipv6'),
    hasStrictRpFilter: await hasStrictRpFilter(route),
    links: await listLinks(route),
    addresses: await listAddresses(route),
    qdiscs: await listQdiscs(route),
    rules: await listRules(route),
    ownRoutes: await routing.ownRoutes(),
    mainRoutes: await routing.mainRoutes(),
    uplinkRoutes: await routing.uplinkRoutes(),
  };
}

export function snapshotOf(kernel: KernelState, ownAddresses: readonly string[]): HostSnapshot {
  const { links, mainRoutes: main, rules } = kernel;
  const kinds = new Map(links.map(({ index, kind }) => [index, kind]));
  const defaults = main.filter(({ destination }) => lengthOf(destination) === 0);
  const uplinks = new Set(defaults.flatMap(({ nextHops }) => nextHops.map(({ linkIndex }) => linkIndex)));
  // Until a default route shows which link leads out, any might.
  const isInner = ({ linkIndex }: NextHop): boolean =>
    uplinks.size > 0 && !uplinks.has(linkIndex) && INNER_KINDS.includes(kinds.get(linkIndex) ?? '');
  return {
    mainRoutes: main.map(({ destination, nextHops }) => ({
      destination,
      refuses: nextHops.length === 0,
      hasGateway: nextHops.some(({ gateway }) => gateway !== undefined),
      isInner: nextHops.length > 0 && nextHops.every(isInner),
    })),
    foreignRules: rules.filter(({ origin }) => origin !== ROUTE_PROTOCOL),
    hostRoutes: routesOut(kernel.uplinkRoutes, links),
    tailscaleLink: findTailscaleLink(kernel, ownAddresses)?.name ?? 'tailscale0',
    ownAddresses,
    addresses: kernel.addresses.map(({ address }) => address),
    linkIndexes: new Map(links.filter(({ group }) => group === LINK_GROUP).map(({ name, index }) => [name, index])),
    families: kernel.hasIpv6 ? FAMILIES : [4],
    hasOpenLowPorts: kernel.hasOpenLowPorts,
    hasStrictRpFilter: kernel.hasStrictRpFilter,
    stableSources: stableSources(links, kernel.addresses),
  };
}

/** One route for each next hop, apart from those into our own tunnels. Of the refusing routes, only main's count. */
export function routesOut(routes: readonly KernelRoute[], links: readonly Link[]): Route[] {
  const names = new Map(
    links.flatMap(({ index, name, group }) => (group === LINK_GROUP || name === 'lo' ? [] : [[index, name]])),
  );
  return routes.flatMap(({ destination, table, source, nextHops }): Route[] => {
    if (nextHops.length === 0) return table === TABLE.main ? [{ destination, table, device: '' }] : [];
    return nextHops.flatMap(({ linkIndex, gateway }) => {
      const device = names.get(linkIndex);
      return device ? { destination, table, device, gateway, source } : [];
    });
  });
}

/** The tun that has most of this node's addresses. Names prove nothing, and other VPNs use Tailscale's range too. */
export function findTailscaleLink(
  kernel: Pick<KernelState, 'links' | 'addresses'>,
  ownAddresses: readonly string[],
): Link | undefined {
  const own = kernel.addresses.filter(({ address }) => ownAddresses.includes(addressOf(address)));
  const ownCount = ({ index }: Link): number => own.filter(({ linkIndex }) => linkIndex === index).length;
  return kernel.links
    .filter((link) => link.kind === 'tun' && INTERFACE_FORMAT.test(link.name) && ownCount(link) > 0)
    .sort((a, b) => ownCount(b) - ownCount(a))[0];
}
