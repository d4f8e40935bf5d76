import { addressOf, type Cidr, isUnicast, lengthOf, networkOf } from '../common/address.ts';
import type { Route } from '../routing/model.ts';
import { LINK_GROUP } from '../routing/numbers.ts';
import { type LinkCounters, readLinkCounters } from './counters.ts';
import { listAddresses } from './netlink/addresses.ts';
import { findLink, type Link, listLinks } from './netlink/links.ts';
import { type KernelRoute, routeTaken, type UdpFlow } from './netlink/routes.ts';
import type { Netlink } from './netlink/socket.ts';
import type { RoutingWatch } from './routing-watch.ts';
import { routesOut, VPN_LINK_KINDS } from './snapshot.ts';
import { isWorthOffering } from './stable-addresses.ts';

/** Questions about the host. Nothing here changes it. */
export interface HostQueries {
  links(): Promise<Link[]>;
  link(name: string): Promise<Link | undefined>;
  /** Other programs' routes to exactly these networks. */
  foreignRoutes(networks: readonly Cidr[]): Promise<Route[]>;
  localAddresses(): Promise<LocalAddress[]>;
  /** The routes that `uplinks` chooses from. Empty without that setting. */
  hostRoutes(): Promise<Route[]>;
  /** How such a packet would leave the host. Rejects if it has no route. */
  wayOut(flow: UdpFlow): Promise<{ link?: string; gateway?: string; mtu: number }>;
  counters(links: ReadonlySet<string>): Map<string, LinkCounters>;
  location(): Promise<NetworkLocation>;
}

/** The host's place in the network. */
export interface NetworkLocation {
  /** The addresses at which it tells peers to reach it. */
  readonly offered: readonly string[];
  /** The addresses that still work, but have a successor. */
  readonly deprecated: readonly string[];
  /** Text that changes with the default routes. */
  readonly routes: string;
}

export interface LocalAddress {
  readonly address: string;
  readonly network: Cidr;
  readonly link: string;
  /** Its link is up and is no VPN, so a peer might reach it directly, and the link has no address that lasts longer. */
  readonly exposed: boolean;
  readonly isDeprecated: boolean;
  /** Set if its link serves containers, whose subnets are the same on many hosts. */
  readonly containerNetwork?: Cidr;
}

const CONTAINER_LINKS =
  /^(docker|br-[0-9a-f]{12}$|podman|cni|flannel|cali|vxlan\.calico|tunl|cilium|kube-|weave|nodelocaldns)/;
const ETHERNET_MTU = 1500;

export function createHostQueries(route: Netlink, routing: RoutingWatch): HostQueries {
  const linksByIndex = async (): Promise<Map<number, Link>> =>
    new Map((await listLinks(route)).map((link) => [link.index, link]));

  async function defaultRoutes(): Promise<KernelRoute[]> {
    return (await routing.mainRoutes()).filter(({ destination }) => lengthOf(destination) === 0);
  }

  async function localAddresses(): Promise<LocalAddress[]> {
    const [links, addresses] = await Promise.all([linksByIndex(), listAddresses(route)]);
    return addresses.map((own) => {
      const { address, linkIndex, isDeprecated } = own;
      const link = links.get(linkIndex);
      const exposed = link?.up === true && link.group !== LINK_GROUP && !VPN_LINK_KINDS.includes(link.kind);
      const isForContainers = CONTAINER_LINKS.test(link?.name ?? '');
      return {
        address: addressOf(address),
        network: networkOf(address),
        link: link?.name ?? '',
        exposed: exposed && !isForContainers && isWorthOffering(own, addresses),
        isDeprecated,
        containerNetwork: isForContainers ? networkOf(address) : undefined,
      };
    });
  }

  return {
    links: () => listLinks(route),
    link: (name) => findLink(route, name),
    async foreignRoutes(networks) {
      const routes = await routing.foreignRoutesTo(networks);
      if (routes.length === 0) return [];
      const links = await linksByIndex();
      return routes.map(({ destination, table, nextHops: [first] }) => ({
        destination,
        table,
        device: (first && links.get(first.linkIndex)?.name) ?? '',
      }));
    },
    localAddresses,
    counters: readLinkCounters,
    hostRoutes: async () => routesOut(await routing.uplinkRoutes(), await listLinks(route)),
    async location() {
      const [addresses, routes] = await Promise.all([localAddresses(), defaultRoutes()]);
      const where = (test: (own: LocalAddress) => boolean): string[] =>
        addresses.flatMap((own) => (test(own) && isUnicast(own.address) ? own.address : [])).sort();
      return {
        offered: where(({ exposed }) => exposed),
        deprecated: where(({ exposed, isDeprecated }) => isDeprecated && !exposed),
        routes: JSON.stringify(routes),
      };
    },
    async wayOut(flow) {
      const { linkIndex, gateway, mtu } = await routeTaken(route, flow);
      const link = linkIndex ? await findLink(route, linkIndex) : undefined;
      return { link: link?.name, gateway, mtu: mtu ?? link?.mtu ?? ETHERNET_MTU };
    },
  };
}
