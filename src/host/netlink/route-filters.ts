// Tells which routes matter from their undecoded messages.
import { addressOf, addressToBytes, type Cidr, lengthOf } from '../../common/address.ts';
import { ROUTE_PROTOCOL, TABLE } from '../../routing/numbers.ts';
import { LEAVE, takeByByte } from './bpf.ts';
import type { PayloadTest } from './messages.ts';
import { FIELD, HEADER_BYTES, REFUSING_TYPES, RTA, RTM } from './routes.ts';
import { NLM_F_REPLACE } from './socket.ts';

const RTPROT_KERNEL = 2;
/** The kernel, `ip route`, static configuration, router advertisements and DHCP. */
const EVERYDAY_PROTOCOLS = [RTPROT_KERNEL, 3, 4, 9, 16];

export function isRouteMessage(type: number): boolean {
  return type === RTM.NEWROUTE || type === RTM.DELROUTE;
}

export function isOurs(data: Buffer, start = 0): boolean {
  return data[start + FIELD.protocol] === ROUTE_PROTOCOL;
}

/** Whether a notification may be of another program's route taking the place of one of ours, in any table. */
export function mayDisplaceOurs(message: Buffer, flags: number): boolean {
  return (flags & NLM_F_REPLACE) !== 0 && EVERYDAY_PROTOCOLS.includes(message[FIELD.protocol] ?? 0);
}

/** True for the other programs' routes in main that our plans depend on. */
export function isNotable(data: Buffer, start = 0): boolean {
  const protocol = data[start + FIELD.protocol] ?? 0;
  if (data[start + FIELD.table] !== TABLE.main || protocol === ROUTE_PROTOCOL) return false;
  return (
    data[start + FIELD.prefixLength] === 0 ||
    EVERYDAY_PROTOCOLS.includes(protocol) ||
    REFUSING_TYPES.includes(data[start + FIELD.type] ?? 0)
  );
}

/** True for other programs' default routes outside main and Tailscale's table, as policy routing gives a second uplink. */
export function isOtherDefault(data: Buffer, start = 0): boolean {
  const table = data[start + FIELD.table];
  return (
    data[start + FIELD.prefixLength] === 0 && table !== TABLE.main && table !== TABLE.tailscale && !isOurs(data, start)
  );
}

/** A test that passes the first notable routes of each family and prefix length, and all those of attached networks. */
export function firstNotable(count: number): PayloadTest {
  const seen = new Map<number, number>();
  return (data, start) => {
    if (!isNotable(data, start)) return false;
    const kind = 256 * (data[start] ?? 0) + (data[start + FIELD.prefixLength] ?? 0);
    const before = seen.get(kind) ?? 0;
    if (before < count) seen.set(kind, before + 1);
    return before < count || data[start + FIELD.protocol] === RTPROT_KERNEL;
  };
}

/** A test for the routes to exactly these networks. */
export function leadsTo(networks: readonly Cidr[]): PayloadTest {
  const byBeginning = new Map<number, Uint8Array[]>();
  for (const network of networks) {
    const address = addressToBytes(addressOf(network));
    const beginning = 256 * lengthOf(network) + (address[0] ?? 0);
    byBeginning.set(beginning, [...(byBeginning.get(beginning) ?? []), address]);
  }
  return (data, start) => {
    const length = data[start + FIELD.prefixLength] ?? 0;
    if (length === 0) return byBeginning.has(0);
    const at = destinationAt(data, start);
    const candidates = byBeginning.get(256 * length + (data[at] ?? 0));
    return candidates?.some((address) => address.every((byte, index) => data[at + index] === byte)) ?? false;
  };
}

/** The offset of a route's destination, which a default route lacks. The attributes before it are under 256 bytes long. */
function destinationAt(data: Buffer, start: number): number {
  let offset = start + HEADER_BYTES;
  while (offset < data.length && data[offset + 2] !== RTA.DST) offset += Math.max((data[offset] ?? 0) + 3, 4) & ~3;
  return offset + 4;
}

const NETLINK_HEADER = { type: 4, bytes: 16 } as const;

/** Drops the notifications of a routing daemon's ordinary routes, which none of the tests above would pass. */
export const NOTIFICATION_FILTER = Buffer.concat([
  ...takeByByte('unless', NETLINK_HEADER.type, [RTM.NEWROUTE, RTM.DELROUTE]),
  ...takeByByte('if', NETLINK_HEADER.bytes + FIELD.prefixLength, [0]),
  ...takeByByte('if', NETLINK_HEADER.bytes + FIELD.protocol, [ROUTE_PROTOCOL, ...EVERYDAY_PROTOCOLS]),
  ...takeByByte('if', NETLINK_HEADER.bytes + FIELD.type, REFUSING_TYPES),
  LEAVE,
]);
