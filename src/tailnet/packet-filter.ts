// What Tailscale's packet filter lets one peer do, by the rules of its wgengine/filter.

import * as z from 'zod/mini';
import { type Cidr, EVERYWHERE, FAMILIES, type Family, familyOf, ofFamily, parseCidr } from '../common/address.ts';
import { rememberLast } from '../common/memo.ts';
import { mergeNetworks, overlapTest } from '../common/networks.ts';
import type { PortRange } from '../common/ports.ts';
import { mergeRanges } from '../common/ports.ts';
import { integerSchema } from '../common/schemas.ts';
import { checkShape } from './shapes.ts';

export const PORT_PROTOCOLS = { tcp: 6, udp: 17, sctp: 132 } as const;
/** The protocols that tailscaled has its own checks for: those with ports, 0 for unknown, ICMP, ICMPv6, and Tailscale's TSMP. */
const KNOWN_PROTOCOLS: readonly number[] = [...Object.values(PORT_PROTOCOLS), 0, 1, 58, 99];

const network = z.pipe(
  z.pipe(
    z.string(),
    z.transform((text) => parseCidr(text) ?? false),
  ),
  z.custom<Cidr>(Boolean),
);
const fromBase64 = (text: string): number[] => [...Buffer.from(text, 'base64')];
const port = integerSchema(0, 65535);
/** Go has written this list as an array and, in some versions, as base64. */
const protocols = z.union([z.array(integerSchema(0, 255)), z.pipe(z.string(), z.transform(fromBase64))]);

/** Strict: a field that we do not know might narrow a rule. */
const matchSchema = z.strictObject({
  IPProto: z.nullish(protocols),
  Srcs: z.nullish(z.array(network)),
  SrcCaps: z.nullish(z.array(z.string())),
  Dsts: z.nullish(z.array(z.strictObject({ Net: network, Ports: z.strictObject({ First: port, Last: port }) }))),
  Caps: z.optional(z.unknown()),
});
type Match = z.infer<typeof matchSchema>;

/** The connections that one address may open to another. Replies pass anyway. */
export interface Permissions {
  readonly ports: Readonly<Record<keyof typeof PORT_PROTOCOLS, readonly PortRange[]>>;
  readonly icmp: boolean;
  readonly otherProtocols: readonly number[];
}

export const NOTHING_PERMITTED: Permissions = {
  ports: { tcp: [], udp: [], sctp: [] },
  icmp: false,
  otherProtocols: [],
};

/** What some sources may open on some destinations, all of one family. Grants with the same sources share that array. */
export interface Grant {
  readonly sources: readonly Cidr[];
  readonly destinations: readonly Cidr[];
  readonly permissions: Permissions;
}

/** A peer as the source of routed traffic. Its capabilities count only for its own addresses. */
export interface Sender {
  readonly addresses: readonly Cidr[];
  readonly networks: readonly Cidr[];
  readonly capabilities: readonly string[];
}

export interface PacketFilter {
  /** Gives the grants that concern those destinations and a peer. A grant may cover other addresses too. */
  towards(destinations: readonly Cidr[]): (sender: Sender) => Grant[];
  /** Whether some rule lets a part of one of these networks reach something. */
  admitsAny(networks: readonly Cidr[]): boolean;
}

/** What shields-up, a jail or a discarded filter amounts to. */
export const DENY_ALL = parseFilter(null);

/** The filter is polled and seldom changes, and a thousand rules take a small CPU a second, so the last one is kept. */
export function createFilterParser(): (rules: unknown) => PacketFilter {
  return rememberLast(parseFilter);
}

/** Throws `UnknownShape` for rules that it cannot read. */
function parseFilter(rules: unknown): PacketFilter {
  const matches = checkShape(z.nullable(z.array(matchSchema)), rules, 'netmap.PacketFilter') ?? [];
  const sourceTests = new Map<Match, (network: Cidr) => boolean>();
  function isSource(match: Match, network: Cidr): boolean {
    const test = sourceTests.get(match) ?? overlapTest(match.Srcs ?? []);
    sourceTests.set(match, test);
    return test(network);
  }

  // A rule can list thousands of sources and destinations, and a host can have a hundred peers. No work here may grow with
  // the product of two of those, so a list of networks is merged once, and from then on stands for itself.
  function towards(destinations: readonly Cidr[]): (sender: Sender) => Grant[] {
    const shared = createListPool();
    const isDelivered = overlapTest(destinations);
    const rules = matches.map((match) => ({ match, ...targetsOf(match, isDelivered, shared) }));
    return ({ addresses, networks, capabilities }) => {
      const isBehind = overlapTest(networks);
      const from = (sources: readonly Cidr[], targets: readonly Target[]): Grant[] =>
        FAMILIES.flatMap((family) => {
          const list = shared(ofFamily(family, sources));
          const reached = list.length > 0 ? targets.filter((target) => target.family === family) : [];
          return reached.map(({ destinations, permissions }) => ({ sources: list, destinations, permissions }));
        });
      const grants = rules.flatMap(({ match, byAddress, byCapability }) => {
        const routed = byAddress.length > 0 && networks.length > 0 ? (match.Srcs ?? []).filter(isBehind) : [];
        const own = byAddress.length > 0 ? addresses.filter((address) => isSource(match, address)) : [];
        const isCapable = match.SrcCaps?.some((each) => capabilities.includes(each));
        return [...from([...own, ...routed], byAddress), ...(isCapable ? from(addresses, byCapability) : [])];
      });
      return mergeGrants(grants, shared);
    };
  }
  return {
    towards,
    admitsAny: (networks) =>
      matches.some((match) => match.Dsts?.length && networks.some((each) => isSource(match, each))),
  };
}

/** Merges a list of networks. Equal lists give the very same array. */
type ListPool = (networks: readonly Cidr[]) => readonly Cidr[];

function createListPool(): ListPool {
  const lists = new Map<string, readonly Cidr[]>();
  return (networks) => {
    const key = networks.join();
    const list = lists.get(key) ?? mergeNetworks(networks);
    lists.set(key, list);
    return list;
  };
}

/** A grant without its sources. */
type Target = Omit<Grant, 'sources'> & { readonly family: Family };

/** What a rule opens to the sources that it names by address, and to those that it names by capability. */
function targetsOf(
  { IPProto, SrcCaps, Dsts }: Match,
  isDelivered: (network: Cidr) => boolean,
  shared: ListPool,
): Record<'byAddress' | 'byCapability', Target[]> {
  const protocols = IPProto ?? [];
  const target = (family: Family, networks: readonly Cidr[], permissions: Partial<Permissions>): Target[] => {
    const destinations = shared(networks.filter(isDelivered));
    return destinations.length > 0
      ? [{ family, destinations, permissions: { ...NOTHING_PERMITTED, ...permissions } }]
      : [];
  };
  const groups = groupBy(Dsts ?? [], ({ Net, Ports }) => `${familyOf(Net)} ${Ports.First} ${Ports.Last}`).map(
    (group) => {
      const { First, Last } = group[0].Ports;
      const rangesOf = (protocol: number): PortRange[] =>
        protocols.includes(protocol) && First <= Last ? [[First, Last]] : [];
      const { tcp, udp, sctp } = PORT_PROTOCOLS;
      return {
        family: familyOf(group[0].Net),
        networks: group.map(({ Net }) => Net),
        ports: { tcp: rangesOf(tcp), udp: rangesOf(udp), sctp: rangesOf(sctp) },
        otherProtocols:
          First === 0 && Last === 65535 ? protocols.filter((each) => !KNOWN_PROTOCOLS.includes(each)) : [],
      };
    },
  );
  // Any rule between two addresses lets ICMP through, whatever its protocols. A capability does so for any destination.
  return {
    byAddress: groups.flatMap(({ family, networks, ...opened }) => target(family, networks, { ...opened, icmp: true })),
    byCapability: (SrcCaps?.length ? groups : []).flatMap(({ family, networks, ports }) => [
      ...target(family, networks, { ports }),
      ...target(family, [EVERYWHERE[family]], { icmp: true }),
    ]),
  };
}

/** The kernel tries grants one by one, so those that differ only in their ports, or only in their destinations, become one. */
function mergeGrants(grants: readonly Grant[], shared: ListPool): Grant[] {
  return groupBy(grants, ({ sources }) => sources).flatMap((fromSame) => {
    const byPlace = groupBy(fromSame, ({ destinations }) => destinations).map((group) => ({
      ...group[0],
      permissions: union(group),
    }));
    return groupBy(byPlace, ({ permissions }) => JSON.stringify(permissions)).map((group) =>
      group.length === 1 ? group[0] : { ...group[0], destinations: shared(group.flatMap((each) => each.destinations)) },
    );
  });
}

function groupBy<T>(items: readonly T[], keyOf: (item: T) => unknown): [T, ...T[]][] {
  const groups = new Map<unknown, [T, ...T[]]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()];
}

/** All that any of the grants permits. */
export function union(grants: readonly Grant[]): Permissions {
  const all = grants.map(({ permissions }) => permissions);
  const portsOf = (protocol: keyof typeof PORT_PROTOCOLS): PortRange[] =>
    mergeRanges(all.flatMap(({ ports }) => ports[protocol]));
  return {
    ports: { tcp: portsOf('tcp'), udp: portsOf('udp'), sctp: portsOf('sctp') },
    icmp: all.some(({ icmp }) => icmp),
    otherProtocols: [...new Set(all.flatMap(({ otherProtocols }) => otherProtocols))],
  };
}
