// What Tailscale's packet filter lets one peer do, by the rules of its wgengine/filter.

import * as z from 'zod/mini';
import { type Cidr, covers, EVERYWHERE, familyOf, ofFamily, parseCidr, singleAddress } from '../common/address.ts';
import { rememberLast } from '../common/memo.ts';
import { mergeNetworks, overlapTest } from '../common/networks.ts';
import type { PortRange } from '../common/ports.ts';
import { mergeRanges } from '../common/ports.ts';
import { integerSchema } from '../common/schemas.ts';
import { checkShape } from './shapes.ts';

export const PORT_PROTOCOLS = { tcp: 6, udp: 17, sctp: 132 } as const;
/** The protocols that tailscaled has its own checks for: those with ports, 0 for unknown, ICMP, ICMPv6, and Tailscale's TSMP. */
const KNOWN_PROTOCOLS: readonly number[] = [...Object.values(PORT_PROTOCOLS), 0, 1, 58, 99];

const network = z.pipe(z.pipe(z.string().check(z.refine(parseCidr)), z.transform(parseCidr)), z.custom<Cidr>());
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

/** What some sources may open on some destinations, all of one family. */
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
  /** The grants that concern that peer and those destinations. A grant may cover other addresses too. */
  grants(sender: Sender, destinations: readonly Cidr[]): Grant[];
  permissions(source: string, capabilities: readonly string[], destination: string): Permissions;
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
  return {
    permissions(source, capabilities, destination) {
      const sender = { addresses: [singleAddress(source)], networks: [], capabilities };
      return union(grantsFor(matches, sender, [singleAddress(destination)]));
    },
    grants: (sender, destinations) => grantsFor(matches, sender, destinations),
    admitsAny: (networks) =>
      matches.some(
        ({ Srcs, Dsts }) =>
          Dsts?.length && Srcs?.some((source) => networks.some((each) => covers(source, each) || covers(each, source))),
      ),
  };
}

function grantsFor(matches: readonly Match[], sender: Sender, destinations: readonly Cidr[]): Grant[] {
  const isSenders = overlapTest([...sender.addresses, ...sender.networks]);
  const isDelivered = overlapTest(destinations);
  const grants = matches.flatMap(({ IPProto, Srcs, SrcCaps, Dsts }) => {
    const byAddress = (Srcs ?? []).filter(isSenders);
    const byCapability = SrcCaps?.some((each) => sender.capabilities.includes(each)) ? sender.addresses : [];
    if (byAddress.length + byCapability.length === 0) return [];
    return (Dsts ?? []).flatMap(({ Net, Ports: { First, Last } }) => {
      const family = familyOf(Net);
      const grant = (sources: readonly Cidr[], destination: Cidr, permissions: Partial<Permissions>): Grant => ({
        sources: ofFamily(family, sources),
        destinations: [destination],
        permissions: { ...NOTHING_PERMITTED, ...permissions },
      });
      const protocols = IPProto ?? [];
      const rangesOf = (protocol: number): PortRange[] =>
        protocols.includes(protocol) && First <= Last ? [[First, Last]] : [];
      const { tcp, udp, sctp } = PORT_PROTOCOLS;
      const ports = { tcp: rangesOf(tcp), udp: rangesOf(udp), sctp: rangesOf(sctp) };
      const otherProtocols =
        First === 0 && Last === 65535 ? protocols.filter((each) => !KNOWN_PROTOCOLS.includes(each)) : [];
      // Any rule between two addresses lets ICMP through, whatever its protocols. A capability does so for any destination.
      return [
        grant(byAddress, Net, { ports, icmp: true, otherProtocols }),
        grant(byCapability, Net, { ports }),
        grant(byCapability, EVERYWHERE[family], { icmp: true }),
      ];
    });
  });
  return mergeGrants(grants.filter((grant) => grant.sources.length > 0 && grant.destinations.some(isDelivered)));
}

/** The kernel tries grants one by one, so those that differ only in their ports, or only in their destinations, become one. */
function mergeGrants(grants: readonly Grant[]): Grant[] {
  const byPlace = groupBy(grants, ({ sources, destinations }) => [sources, destinations]).map((group) => ({
    ...group[0],
    permissions: union(group),
  }));
  return groupBy(byPlace, ({ sources, permissions }) => [sources, permissions]).map((group) => ({
    sources: mergeNetworks(group[0].sources),
    destinations: mergeNetworks(group.flatMap(({ destinations }) => destinations)),
    permissions: group[0].permissions,
  }));
}

function groupBy<T>(items: readonly T[], keyOf: (item: T) => unknown): [T, ...T[]][] {
  const groups = new Map<string, [T, ...T[]]>();
  for (const item of items) {
    const key = JSON.stringify(keyOf(item));
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()];
}

function union(grants: readonly Grant[]): Permissions {
  const all = grants.map(({ permissions }) => permissions);
  const portsOf = (protocol: keyof typeof PORT_PROTOCOLS): PortRange[] =>
    mergeRanges(all.flatMap(({ ports }) => ports[protocol]));
  return {
    ports: { tcp: portsOf('tcp'), udp: portsOf('udp'), sctp: portsOf('sctp') },
    icmp: all.some(({ icmp }) => icmp),
    otherProtocols: [...new Set(all.flatMap(({ otherProtocols }) => otherProtocols))],
  };
}
