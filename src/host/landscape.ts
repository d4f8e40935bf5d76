import { addressOf, isSingleAddress, isTailnetAddress, lengthOf } from '../common/address.ts';
import { INTERFACE_FORMAT } from '../common/formats.ts';
import type { Landscape } from '../routing/model.ts';
import { PRIORITY, ROUTE_PROTOCOL, TABLE, TAILSCALE_MARK } from '../routing/numbers.ts';
import { type LinkAddress, listAddresses } from './netlink/addresses.ts';
import { type Link, listLinks } from './netlink/links.ts';
import { type KernelRoute, listNotableRoutes } from './netlink/routes.ts';
import { type KernelRule, listRules } from './netlink/rules.ts';
import type { Netlink } from './netlink/socket.ts';

export const TUNNEL_KINDS = ['wireguard', 'tun', 'xfrm', 'vti', 'vti6', 'ovpn', 'ovpn-dco'];
const INNER_KINDS = ['bridge', 'veth', 'vxlan', 'ipip', 'dummy', ...TUNNEL_KINDS];

/** The host's network as the kernel has it now. */
export interface Present {
  readonly links: readonly Link[];
  readonly addresses: readonly LinkAddress[];
  readonly routes: readonly KernelRoute[];
  readonly rules: readonly KernelRule[];
}

export async function readPresent(route: Netlink): Promise<Present> {
  const [links, addresses, routes, rules] = await Promise.all([
    listLinks(route),
    listAddresses(route),
    listNotableRoutes(route),
    listRules(route),
  ]);
  return { links, addresses, routes, rules };
}

export function landscapeOf({ links, addresses, routes, rules }: Present): Landscape {
  const byIndex = new Map(links.map((link) => [link.index, link]));
  const main = routes.filter(({ table, protocol }) => table === TABLE.main && protocol !== ROUTE_PROTOCOL);
  const uplinks = new Set(
    main.filter(({ destination }) => lengthOf(destination) === 0).map(({ linkIndex }) => linkIndex),
  );
  const tailscaleLink = addresses
    .filter(({ address }) => isSingleAddress(address) && isTailnetAddress(addressOf(address)))
    .map(({ linkIndex }) => byIndex.get(linkIndex))
    .find((link) => link?.kind === 'tun' && INTERFACE_FORMAT.test(link.name));
  return {
    mainRoutes: main.map(({ destination, gateway, refuses = false, linkIndex }) => ({
      ...{ destination, refuses, hasGateway: gateway !== undefined },
      // Until a default route shows which link leads out, any might.
      isInner: uplinks.size > 0 && !uplinks.has(linkIndex) && INNER_KINDS.includes(byIndex.get(linkIndex)?.kind ?? ''),
    })),
    foreignMarks: rules
      .filter(
        ({ origin, priority, isInverted }) => origin !== ROUTE_PROTOCOL && priority < PRIORITY.skipExit && !isInverted,
      )
      .flatMap(({ mark }) => (mark?.value && mark.value !== TAILSCALE_MARK.value ? [mark] : [])),
    tailscaleLink: tailscaleLink?.name ?? 'tailscale0',
  };
}
