// Follows the kernel's links, addresses, routes and rules. Listing routes walks every one of them, which takes a router
// half a second, so a listing is kept until a notification outdates it.
import { addressToBytes, type Cidr } from '../common/address.ts';
import { coalesce, createChangeEmitter } from '../common/async.ts';
import type { Log } from '../common/report.ts';
import { ROUTE_PROTOCOL, TABLE } from '../routing/numbers.ts';
import type { Message } from './netlink/messages.ts';
import { subscribe } from './netlink/notifications.ts';
import * as filters from './netlink/route-filters.ts';
import { type KernelRoute, listRoutes, type RouteQuery } from './netlink/routes.ts';
import { NETLINK_ROUTE, openNetlink } from './netlink/socket.ts';

const RTNLGRP = {
  LINK: 1,
  TC: 4,
  IPV4_IFADDR: 5,
  IPV4_ROUTE: 7,
  IPV4_RULE: 8,
  IPV6_IFADDR: 9,
  IPV6_ROUTE: 11,
  IPV6_RULE: 19,
  IPV4_NETCONF: 24,
  NEXTHOP: 32,
};
const RTM = { NEWLINK: 16, DELLINK: 17, DELADDR: 21, NEWNEXTHOP: 104, DELNEXTHOP: 105 } as const;
/** The link's index is at this offset in both struct ifinfomsg and struct ifaddrmsg. */
const LINK_INDEX_OFFSET = 4;
/** Bounds the memory that a blocklist or a million static routes can take. */
const ROUTES_PER_PREFIX_LENGTH = 4096;

export interface RoutingWatch {
  /** Calls back whenever links, filters, addresses, routes or rules that wirescale depends on may have changed. */
  onChange(listener: () => void): void;
  ownRoutes(): Promise<readonly KernelRoute[]>;
  /** Other programs' routes in main, without the bulk of a routing daemon's. */
  mainRoutes(): Promise<readonly KernelRoute[]>;
  /** Those, and then the default routes of other tables. Empty unless `uplinks` is set: listing every table is slow. */
  uplinkRoutes(): Promise<readonly KernelRoute[]>;
  /** Other programs' routes, in any table, to exactly these networks. */
  foreignRoutesTo(networks: readonly Cidr[]): Promise<readonly KernelRoute[]>;
}

export function watchRouting(hasUplinks: () => boolean, log: Log): RoutingWatch {
  const socket = openNetlink(NETLINK_ROUTE, { isStrict: true });
  const changes = createChangeEmitter();

  function keepListing(query: () => RouteQuery, isAbout: (message: Message) => boolean) {
    let known: readonly KernelRoute[] | undefined;
    let isOutdated = true;
    return {
      read: coalesce(async () => {
        catchUp();
        if (known && !isOutdated) return known;
        known = undefined;
        isOutdated = false;
        known = await listRoutes(socket, query());
        return known;
      }),
      /** Gives whether the message is about one of the listing's routes. */
      note(message: Message | undefined): boolean {
        const isOwn = !message || (filters.isRouteMessage(message.type) && isAbout(message));
        isOutdated ||= isOwn || maySilentlyChange(message, known);
        return isOwn;
      },
    };
  }

  const own = keepListing(
    () => ({ protocol: ROUTE_PROTOCOL, isWanted: filters.isOurs }),
    // The kernel reports a replaced route only as its successor.
    ({ payload, flags }) => filters.isOurs(payload) || filters.mayDisplaceOurs(payload, flags),
  );
  const main = keepListing(
    () => ({ table: TABLE.main, isWanted: filters.firstNotable(ROUTES_PER_PREFIX_LENGTH) }),
    ({ payload }) => filters.isNotable(payload),
  );
  const otherDefaults = keepListing(
    () => ({ isWanted: filters.isOtherDefault }),
    ({ payload }) => filters.isOtherDefault(payload),
  );
  const topic = { protocol: NETLINK_ROUTE, groups: Object.values(RTNLGRP), filter: filters.NOTIFICATION_FILTER };
  function onMessage(message?: Message): void {
    const isListed = [own, main, otherDefaults].map(({ note }) => note(message)).includes(true);
    if (isListed || !filters.isRouteMessage(message?.type ?? 0)) changes.emit();
  }
  const catchUp = subscribe(topic, onMessage, log);

  return {
    onChange: changes.onChange,
    ownRoutes: own.read,
    mainRoutes: main.read,
    uplinkRoutes: async () => (hasUplinks() ? [...(await main.read()), ...(await otherDefaults.read())] : []),
    async foreignRoutesTo(networks) {
      const routes = networks.length > 0 ? await listRoutes(socket, { isWanted: filters.leadsTo(networks) }) : [];
      return routes.filter(({ protocol }) => protocol !== ROUTE_PROTOCOL);
    },
  };
}

/** The kernel does not announce the IPv4 routes that go with a link, an address or a nexthop object. */
function maySilentlyChange(message: Message | undefined, routes: readonly KernelRoute[] | undefined): boolean {
  if (!message || message.type === RTM.NEWNEXTHOP || message.type === RTM.DELNEXTHOP) return true;
  const { type, payload } = message;
  if (type !== RTM.NEWLINK && type !== RTM.DELLINK && type !== RTM.DELADDR) return false;
  const index = payload.readUInt32LE(LINK_INDEX_OFFSET);
  const dependsOnIt = ({ nextHops, source }: KernelRoute): boolean =>
    nextHops.some(({ linkIndex }) => linkIndex === index) ||
    (type === RTM.DELADDR && source !== undefined && payload.includes(addressToBytes(source)));
  return routes?.some(dependsOnIt) ?? true;
}
