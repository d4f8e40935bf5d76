// RTM_*ROUTE, from linux/rtnetlink.h.

import type { Cidr } from '../../common/address.ts';
import {
  addressFromBytes,
  addressOf,
  addressToBytes,
  bitsIn,
  FAMILIES,
  familyOf,
  lengthOf,
} from '../../common/address.ts';
import { ignoring } from '../../common/errors.ts';
import { isOwnTable } from '../../routing/numbers.ts';
import { Attributes, bytes, nested, type Part, u8, u32 } from './attributes.ts';
import type { PayloadTest } from './messages.ts';
import { encodeGateway, listNextHopObjects, type NextHop, nextHopsIn } from './next-hops.ts';
import { ADDRESS_FAMILY, familyFromKernel, type Netlink, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE } from './socket.ts';

export const RTM = { NEWROUTE: 24, DELROUTE: 25, GETROUTE: 26 } as const;
export const RTA = {
  DST: 1,
  OIF: 4,
  PRIORITY: 6,
  PREFSRC: 7,
  METRICS: 8,
  TABLE: 15,
  MARK: 16,
  IP_PROTO: 27,
  SPORT: 28,
  NH_ID: 30,
} as const;
const RTAX = { MTU: 2, ADVMSS: 8 } as const;
const RTN = { UNICAST: 1, BLACKHOLE: 6, UNREACHABLE: 7, PROHIBIT: 8, THROW: 9 } as const;
export const REFUSING_TYPES: readonly number[] = [RTN.BLACKHOLE, RTN.UNREACHABLE, RTN.PROHIBIT];
const LAST_RESORT_METRIC = 4096;
const RT_SCOPE_LINK = 253;
const RTNH_F_ONLINK = 4;
const RTM_F_CLONED = 0x200;
export const HEADER_BYTES = 12;
/** Offsets in struct rtmsg. */
export const FIELD = { prefixLength: 1, table: 4, protocol: 5, type: 7 } as const;
export const IP_PROTOCOL = { tcp: 6, udp: 17 } as const;

/** A route as we write one. */
export interface SimpleRoute {
  readonly destination: Cidr;
  /** 0 for a route that has no device, or several. */
  readonly linkIndex: number;
  readonly gateway?: string;
  readonly source?: string;
  readonly mtu?: number;
  readonly advmss?: number;
  readonly table: number;
  readonly protocol: number;
}

export interface KernelRoute extends SimpleRoute {
  /** A route that refuses packets, such as a blackhole, has none. */
  readonly nextHops: readonly NextHop[];
}

/** On a strict socket, the kernel itself skips the routes of other tables or protocols. */
export interface RouteQuery {
  readonly table?: number;
  readonly protocol?: number;
  /** Routes that fail this test are skipped undecoded: a router's tables can hold a million routes. */
  readonly isWanted: PayloadTest;
}

export async function listRoutes(route: Netlink, query: RouteQuery): Promise<KernelRoute[]> {
  const { table = 0, protocol = 0, isWanted } = query;
  const dumps = FAMILIES.map(async (family) => {
    const header = Buffer.alloc(HEADER_BYTES);
    header.set([ADDRESS_FAMILY[family], 0, 0, 0, table, protocol]);
    // A kernel without IPv6 answers with every other family's routes.
    const isOfFamily: PayloadTest = (data, start) => data[start] === header[0] && isWanted(data, start);
    return (await route.dump(RTM.GETROUTE, [header], isOfFamily).catch(ignoring('ENOENT'))) ?? [];
  });
  return decodeAll(route, (await Promise.all(dumps)).flat());
}

/** In a table of our own, the route replaces its predecessor in one step. Elsewhere it never displaces another. */
export async function addRoute(route: Netlink, entry: SimpleRoute): Promise<void> {
  const onClash = isOwnTable(entry.table) ? NLM_F_REPLACE : NLM_F_EXCL;
  await route.quickRequest(RTM.NEWROUTE, encode(entry), NLM_F_CREATE | onClash);
}

export async function deleteRoute(route: Netlink, entry: SimpleRoute): Promise<void> {
  await route.quickRequest(RTM.DELROUTE, encode(entry)).catch(ignoring('ESRCH', 'ENODEV'));
}

export interface UdpFlow {
  readonly to: string;
  readonly sourcePort: number;
  readonly mark: number;
}

/** Like `ip route get`: the device and gateway that such a packet would leave by, and the route's own MTU if it has one. */
export async function routeTaken(route: Netlink, flow: UdpFlow): Promise<Partial<NextHop> & { mtu?: number }> {
  const family = familyOf(flow.to);
  const header = Buffer.alloc(HEADER_BYTES);
  header.set([ADDRESS_FAMILY[family], bitsIn(family)]);
  const [reply = header] = await route.quickRequest(RTM.GETROUTE, [
    header,
    bytes(RTA.DST, addressToBytes(flow.to)),
    u32(RTA.MARK, flow.mark),
    u8(RTA.IP_PROTO, IP_PROTOCOL.udp),
    bytes(RTA.SPORT, Uint8Array.of(flow.sourcePort >> 8, flow.sourcePort)),
  ]);
  const attributes = new Attributes(reply, HEADER_BYTES);
  return { ...nextHopsIn(attributes)[0], mtu: attributes.nested(RTA.METRICS).u32(RTAX.MTU) };
}

function encode({ destination, linkIndex, table, protocol, gateway, source, mtu, advmss }: SimpleRoute): Part[] {
  const family = familyOf(destination);
  // struct rtmsg: family, dst_len, src_len, tos, table, protocol, scope, type, flags
  const header = Buffer.alloc(HEADER_BYTES);
  header.set([ADDRESS_FAMILY[family], lengthOf(destination), 0, 0, 0, protocol]);
  // With "onlink", the kernel does not look for the gateway in tables that other rules may hide from it.
  if (gateway) header.set([0, RTN.UNICAST, RTNH_F_ONLINK], 6);
  else header.set(linkIndex ? [RT_SCOPE_LINK, RTN.UNICAST] : [0, RTN.UNREACHABLE], 6);
  return [
    header,
    bytes(RTA.DST, addressToBytes(addressOf(destination))),
    linkIndex ? u32(RTA.OIF, linkIndex) : u32(RTA.PRIORITY, LAST_RESORT_METRIC),
    gateway !== undefined && encodeGateway(gateway, family),
    source !== undefined && bytes(RTA.PREFSRC, addressToBytes(source)),
    mtu !== undefined && nested(RTA.METRICS, [u32(RTAX.MTU, mtu), advmss !== undefined && u32(RTAX.ADVMSS, advmss)]),
    u32(RTA.TABLE, table),
  ];
}

async function decodeAll(route: Netlink, messages: readonly Buffer[]): Promise<KernelRoute[]> {
  const routes: KernelRoute[] = [];
  let objects: Map<number, NextHop[]> | undefined;
  for (const data of messages) {
    const family = familyFromKernel(data[0]);
    if (!family || data[FIELD.type] === RTN.THROW || data.readUInt32LE(8) & RTM_F_CLONED) continue;
    const attributes = new Attributes(data, HEADER_BYTES);
    const objectId = attributes.u32(RTA.NH_ID);
    if (objectId) objects ??= await listNextHopObjects(route);
    const described = objectId ? (objects?.get(objectId) ?? []) : nextHopsIn(attributes);
    // IPv6 hangs refusing routes on the loopback device.
    const nextHops = REFUSING_TYPES.includes(data.readUInt8(FIELD.type)) ? [] : described;
    const network = attributes.bytes(RTA.DST) ?? Buffer.alloc(bitsIn(family) / 8);
    const source = attributes.bytes(RTA.PREFSRC);
    const metrics = attributes.nested(RTA.METRICS);
    routes.push({
      destination: `${addressFromBytes(network)}/${data.readUInt8(FIELD.prefixLength)}`,
      nextHops,
      linkIndex: (nextHops.length === 1 && nextHops[0]?.linkIndex) || 0,
      gateway: nextHops[0]?.gateway,
      source: source && addressFromBytes(source),
      mtu: metrics.u32(RTAX.MTU),
      advmss: metrics.u32(RTAX.ADVMSS),
      table: attributes.u32(RTA.TABLE) ?? data.readUInt8(FIELD.table),
      protocol: data.readUInt8(FIELD.protocol),
    });
  }
  return routes;
}
