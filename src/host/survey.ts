import { readFile } from 'node:fs/promises';
import { addressOf, isUnicast, lengthOf } from '../common/address.ts';
import type { Route } from '../routing/model.ts';
import { LINK_GROUP, ROUTE_PROTOCOL, TABLE } from '../routing/numbers.ts';
import { type LinkCounters, readLinkCounters } from './counters.ts';
import { listAddresses } from './netlink/addresses.ts';
import { findLink, type Link, listLinks } from './netlink/links.ts';
import { listNotableRoutes, listRoutes, routeTaken, type UdpFlow } from './netlink/routes.ts';
import type { Netlink } from './netlink/socket.ts';

/** Questions about the host. Nothing here changes it. */
export interface Survey {
  links(): Promise<Link[]>;
  link(name: string): Promise<Link | undefined>;
  foreignRoutes(): Promise<Route[]>;
  localAddresses(): Promise<LocalAddress[]>;
  pathMtu(flow: UdpFlow): Promise<number>;
  counters(links: ReadonlySet<string>): Map<string, LinkCounters>;
  /** Text that changes when the host's place in the network does: its addresses and default routes. */
  whereabouts(): Promise<string>;
}

export interface LocalAddress {
  readonly address: string;
  /** Its link is up and is no VPN, so a peer might reach it directly. */
  readonly exposed: boolean;
}

export const TUNNEL_KINDS = ['wireguard', 'tun', 'xfrm', 'vti', 'vti6', 'ovpn', 'ovpn-dco'];
const ETHERNET_MTU = 1500;

export function createSurvey(route: Netlink): Survey {
  const linksByIndex = async (): Promise<Map<number, Link>> =>
    new Map((await listLinks(route)).map((link) => [link.index, link]));

  async function localAddresses(): Promise<LocalAddress[]> {
    const [links, addresses] = await Promise.all([linksByIndex(), listAddresses(route)]);
    return addresses.map(({ address, linkIndex }) => {
      const link = links.get(linkIndex);
      const exposed = link?.up === true && link.group !== LINK_GROUP && !TUNNEL_KINDS.includes(link.kind);
      return { address: addressOf(address), exposed };
    });
  }

  return {
    links: () => listLinks(route),
    link: (name) => findLink(route, name),
    async foreignRoutes() {
      const [links, routes] = await Promise.all([linksByIndex(), listRoutes(route)]);
      return routes
        .filter(({ protocol }) => protocol !== ROUTE_PROTOCOL)
        .map(({ destination, table, linkIndex }) => ({ destination, table, device: links.get(linkIndex)?.name ?? '' }));
    },
    localAddresses,
    counters: readLinkCounters,
    async whereabouts() {
      const [addresses, routes] = await Promise.all([localAddresses(), listNotableRoutes(route)]);
      return JSON.stringify([
        addresses.filter(({ address, exposed }) => exposed && isUnicast(address)),
        routes.filter(({ table, destination }) => table === TABLE.main && lengthOf(destination) === 0),
      ]);
    },
    async pathMtu(flow) {
      const { linkIndex, mtu } = await routeTaken(route, flow);
      return mtu ?? (await linksByIndex()).get(linkIndex)?.mtu ?? ETHERNET_MTU;
    },
  };
}

/** False where `ip_unprivileged_port_start` lets any user bind a port below 1024. */
export async function lowPortsNeedRoot(): Promise<boolean> {
  return Number(await readFile('/proc/sys/net/ipv4/ip_unprivileged_port_start', 'utf8').catch(() => 1024)) >= 1024;
}
