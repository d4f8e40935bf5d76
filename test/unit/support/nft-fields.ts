// A packet, and what each nftables expression reads from it. Undefined means that the rule stops, as in the kernel.
import ipaddr from 'ipaddr.js';

export interface Packet {
  from: string;
  to: string;
  /** `tcp` unless given. */
  protocol?: 'tcp' | 'udp' | 'sctp' | 'icmp' | 'icmpv6' | number;
  sport?: number;
  dport?: number;
  /** TCP's, `['syn']` unless given. */
  flags?: ('syn' | 'ack' | 'rst' | 'fin')[];
  /** By nft's name, `echo-request` unless given. */
  icmpType?: string;
  icmpId?: number;
  /** Of a UDP datagram. */
  payload?: Buffer;
  /** In units of 8 bytes. An IPv6 packet has a fragment header only if this is given. */
  fragmentOffset?: number;
  /** The number of an IPv6 extension header, ahead of any fragment header or behind it. */
  extensionHeader?: number;
  headerAfterFragment?: number;
  ttl?: number;
  length?: number;
  iif?: string;
  oif?: string;
  mark?: number;
  /** The owner and the mark of the local socket. A forwarded packet has neither. */
  uid?: number;
  socketMark?: number;
  /** What conntrack would say. */
  isReply?: boolean;
  isDnat?: boolean;
  /** Traffic control has labelled it as for another host. */
  isOtherHost?: boolean;
  /** Set by the rules. */
  isMssClamped?: boolean;
  mss?: number;
  isMasqueraded?: boolean;
}

export interface Host {
  groupOf(link: string): number;
  isLocal(address: string): boolean;
}

export type Value = bigint | string;
export type Field = (packet: Packet, host: Host) => Value | number | undefined;

const PROTOCOLS = { icmp: 1, tcp: 6, udp: 17, icmpv6: 58, sctp: 132 };
const FLAGS = { fin: 1, syn: 2, rst: 4, ack: 16 };
const IPV6_FRAGMENT = 44;
const UDP_HEADER_BYTES = 8;

export const NUMBERS: Record<string, number> = { ...PROTOCOLS, ...FLAGS };
/** The other words that a rule may compare a field with. */
export const WORDS = new Set([
  ...['ipv4', 'ipv6', 'reply', 'original', 'dnat', 'local', 'other', 'lo'],
  ...['echo-request', 'echo-reply', 'destination-unreachable', 'time-exceeded', 'packet-too-big', 'parameter-problem'],
  ...['nd-router-solicit', 'nd-neighbor-solicit', 'nd-neighbor-advert', 'mld-listener-report', 'mld2-listener-report'],
]);

export const toNumber = (bytes: Iterable<number>) => BigInt(`0x${Buffer.from([...bytes]).toString('hex')}`);
const addresses = new Map<string, bigint>();
export function addressValue(address: string): bigint {
  if (!addresses.has(address)) addresses.set(address, toNumber(ipaddr.parse(address).toByteArray()));
  return addresses.get(address);
}

const familyOf = ({ from }: Packet) => (from.includes(':') ? 6 : 4);
const protocolOf = ({ protocol = 'tcp' }: Packet): number => PROTOCOLS[protocol] ?? protocol;
const when =
  (applies: (packet: Packet) => unknown, read: Field): Field =>
  (packet, host) =>
    applies(packet) ? read(packet, host) : undefined;
const ip = (family: 4 | 6, read: Field) => when((packet) => familyOf(packet) === family, read);
const fragment = (read: Field) =>
  ip(
    6,
    when(({ fragmentOffset }) => fragmentOffset !== undefined, read),
  );
/** Only the first fragment has the transport header. */
const th = (read: Field) => when(({ fragmentOffset }) => !fragmentOffset, read);
const inHeader = (protocol: string, read: Field) =>
  th(when((packet) => protocolOf(packet) === PROTOCOLS[protocol], read));

const source: Field = ({ from }) => addressValue(from);
const destination: Field = ({ to }) => addressValue(to);
const originalDestination: Field = ({ from, to, isReply }) => addressValue(isReply ? from : to);
const ttl: Field = (packet) => packet.ttl ?? 64;
const sport: Field = (packet) => packet.sport ?? 50_000;
const dport: Field = (packet) => packet.dport ?? 0;
const icmpType: Field = (packet) => packet.icmpType ?? 'echo-request';
const icmpId: Field = (packet) => packet.icmpId ?? 1;

export const FIELDS: Record<string, Field> = {
  'ip saddr': ip(4, source),
  'ip daddr': ip(4, destination),
  'ip frag-off': ip(4, ({ fragmentOffset = 0 }) => fragmentOffset),
  'ip ttl': ip(4, ttl),
  'ip6 hoplimit': ip(6, ttl),
  'ip6 saddr': ip(6, source),
  'ip6 daddr': ip(6, destination),
  'ip6 nexthdr': ip(
    6,
    (packet) => packet.extensionHeader ?? (packet.fragmentOffset === undefined ? protocolOf(packet) : IPV6_FRAGMENT),
  ),
  'frag nexthdr': fragment((packet) => packet.headerAfterFragment ?? protocolOf(packet)),
  'frag frag-off': fragment(({ fragmentOffset }) => fragmentOffset),
  'th sport': th(sport),
  'th dport': th(dport),
  'tcp sport': inHeader('tcp', sport),
  'tcp dport': inHeader('tcp', dport),
  'tcp flags': inHeader('tcp', ({ flags = ['syn'] }) => flags.reduce((sum, flag) => sum | FLAGS[flag], 0)),
  'udp sport': inHeader('udp', sport),
  'udp dport': inHeader('udp', dport),
  'udp length': inHeader('udp', ({ payload }) => UDP_HEADER_BYTES + (payload?.length ?? 0)),
  'sctp sport': inHeader('sctp', sport),
  'sctp dport': inHeader('sctp', dport),
  'icmp type': ip(4, inHeader('icmp', icmpType)),
  'icmp id': ip(4, inHeader('icmp', icmpId)),
  'icmpv6 type': ip(6, inHeader('icmpv6', icmpType)),
  'icmpv6 id': ip(6, inHeader('icmpv6', icmpId)),
  'meta nfproto': (packet) => `ipv${familyOf(packet)}`,
  'meta l4proto': protocolOf,
  'meta mark': ({ mark = 0 }) => mark,
  'meta length': ({ length = 60 }) => length,
  'meta skuid': ({ uid }) => uid,
  'meta pkttype': ({ isOtherHost }) => (isOtherHost ? 'other' : 'host'),
  'socket mark': ({ socketMark }) => socketMark,
  iifname: ({ iif = '' }) => iif,
  oifname: ({ oif = '' }) => oif,
  iif: ({ iif }) => (iif ? 1 : 0),
  oif: ({ oif = '' }) => oif,
  iifgroup: ({ iif }, host) => iif && host.groupOf(iif),
  oifgroup: ({ oif }, host) => oif && host.groupOf(oif),
  'ct direction': ({ isReply }) => (isReply ? 'reply' : 'original'),
  'ct status': ({ isDnat }) => (isDnat ? 'dnat' : ''),
  'ct original ip daddr': ip(4, originalDestination),
  'ct original ip6 daddr': ip(6, originalDestination),
  'fib saddr type': ({ from }, host) => (host.isLocal(from) ? 'local' : 'unicast'),
  'fib daddr type': ({ to }, host) => (host.isLocal(to) ? 'local' : 'unicast'),
};

/** `@th,offset,length`, in bits, for a stretch of a UDP datagram's payload. */
export function rawField(offset: number, length: number): Field {
  const start = offset / 8 - UDP_HEADER_BYTES;
  const end = start + length / 8;
  if (start < 0 || length > 128) throw new Error(`Cannot read @th,${offset},${length}`);
  return th(({ payload }) => (payload && payload.length >= end ? toNumber(payload.subarray(start, end)) : undefined));
}
