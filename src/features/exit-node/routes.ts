// The routes and rules of an exit node. docs/exit-nodes.md lists them.
import type { Cidr, Family } from '../../common/address.ts';
import {
  EVERYWHERE,
  FAMILIES,
  familyOf,
  isPrivate,
  lengthOf,
  ofFamily,
  PRIVATE_RANGES,
  singleAddress,
} from '../../common/address.ts';
import { bit, type HostSnapshot, type MainRoute, type Route, type Rule, type RuleAction } from '../../routing/model.ts';
import { INBOUND_BIT, PRIORITY, TABLE } from '../../routing/numbers.ts';

export interface ExitRouting {
  /** Undefined while the tunnel is gone. */
  readonly device: string | undefined;
  readonly isWorking: boolean;
  /** Our end's addresses, of the families that the tunnel can carry. */
  readonly addresses: readonly string[];
  readonly killSwitch: boolean;
  readonly allowsLan: boolean;
  /** Where queries must go, and the resolvers whose queries are sent there instead. */
  readonly dnsServers: readonly string[];
  readonly formerResolvers: readonly string[];
  /** The names that the host must be able to look up in order to get the tunnel back. */
  readonly namesAllowedWhileBlocked: readonly string[];
  /** TCP ports that were being served when the exit was switched on. */
  readonly servedPorts: readonly number[];
}

export const PORT = {
  dns: 53,
  dnsOverTls: 853,
  ntp: 123,
  dhcpClient: 68,
  dhcpServer: 67,
  dhcp6Client: 546,
  dhcp6Server: 547,
} as const;

export const MULTICAST: readonly Cidr[] = ['224.0.0.0/4', '255.255.255.255/32', 'ff00::/8'];
/** An attached public network is a LAN too, unless it is so wide that it can only be meant to pull traffic out. */
const WIDEST_LAN: Readonly<Record<Family, number>> = { 4: 16, 6: 48 };

/** The routes that stay direct. A route to the internet that a DHCP server slips in is not one of them. */
export function localRoutes({ mainRoutes }: HostSnapshot): MainRoute[] {
  return mainRoutes.filter(
    ({ destination, hasGateway, refuses }) =>
      !refuses &&
      (isPrivate(destination) || (!hasGateway && lengthOf(destination) >= WIDEST_LAN[familyOf(destination)])),
  );
}

export function exitRoutes({ device, addresses, killSwitch }: ExitRouting): Route[] {
  return FAMILIES.flatMap((family) => {
    const isCarried = ofFamily(family, addresses).length > 0;
    const devices = [...(device && isCarried ? [device] : []), ...(killSwitch || !isCarried ? [''] : [])];
    return devices.map((name) => ({ destination: EVERYWHERE[family], device: name, table: TABLE.exit }));
  });
}

export function exitRules(exit: ExitRouting, snapshot: HostSnapshot): Rule[] {
  const publicLans = localRoutes(snapshot)
    .map(({ destination }) => destination)
    .filter((network) => !isPrivate(network));
  return FAMILIES.flatMap((family) => rulesFor(family, exit, ofFamily(family, [...PRIVATE_RANGES, ...publicLans])));
}

type Match = Omit<Rule, 'family' | 'priority' | 'action'>;

function rulesFor(family: Family, { isWorking, addresses, dnsServers }: ExitRouting, lans: readonly Cidr[]): Rule[] {
  const rule = (priority: number, match: Match, action: RuleAction): Rule => ({ family, priority, ...match, action });
  const skip = { kind: 'goto', priority: PRIORITY.end } as const;
  const enter = { kind: 'goto', priority: PRIORITY.exit } as const;
  const requiredPorts = [PORT.dhcpServer, ...(isWorking ? [] : [PORT.dns, PORT.ntp])];
  const exempt: Match[] = [
    { mark: bit(INBOUND_BIT) },
    ...ofFamily(family, MULTICAST).map((to) => ({ to })),
    ...requiredPorts.map((destinationPort): Match => ({ fromHost: true, protocol: 'udp', destinationPort })),
  ];
  const replies = {
    // A packet that has no source address yet starts a connection, so it is not a reply.
    4: [rule(PRIORITY.fromExit, { from: '0.0.0.0/32' }, enter), rule(PRIORITY.replies, { fromHost: true }, skip)],
    // A rule with a "from" matches only packets that have a source. But when a lookup fails, IPv6 picks a source and
    // asks again. A new TCP connection can then still be told from a reply, because it has no source port yet.
    6: (['::/1', '8000::/1'] as const).flatMap((from) => [
      rule(PRIORITY.replies, { from, fromHost: true, protocol: 'tcp', sourcePorts: [1, 65534] }, skip),
      rule(PRIORITY.replies + 1, { protocol: 'tcp' }, enter),
      rule(PRIORITY.replies + 2, { from, fromHost: true }, skip),
    ]),
  };
  return [
    ...exempt.map((match) => rule(PRIORITY.skipExit, match, skip)),
    ...ofFamily(family, dnsServers).map((server) => rule(PRIORITY.exitDns, { to: singleAddress(server) }, enter)),
    ...lans.map((to) =>
      rule(PRIORITY.lan, { to }, { kind: 'lookup', table: TABLE.main, shortestPrefix: lengthOf(to) }),
    ),
    ...ofFamily(family, addresses).map((own) => rule(PRIORITY.fromExit, { from: singleAddress(own) }, enter)),
    // What this host sends from any other address is a reply, and leaves the way that its request came.
    ...replies[family],
    rule(PRIORITY.exit, {}, { kind: 'lookup', table: TABLE.exit }),
  ];
}
