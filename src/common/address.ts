import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';

export type Family = 4 | 6;

/** An address in canonical text, a slash and a prefix length. Equal networks are equal strings. */
export type Cidr = `${string}/${number}`;

export interface Endpoint {
  readonly address: string;
  readonly port: number;
}

export const TAILNET_RANGES: readonly Cidr[] = ['100.64.0.0/10', 'fd7a:115c:a1e0::/48'];
const PARSED_TAILNET_RANGES = TAILNET_RANGES.map((range) => ipaddr.parseCIDR(range));

/** Stricter than ipaddr.js, which would read `10.1` and `010.0.0.1` the way inet_aton does. */
export function parseAddress(text: string): string | undefined {
  return isIP(text) && !text.includes('%') ? ipaddr.parse(text).toString() : undefined;
}

/** A missing prefix length means a single address. Host bits are kept. */
export function parseCidr(text: string): Cidr | undefined {
  const [, addressText = '', lengthText] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const address = parseAddress(addressText);
  if (!address) return undefined;
  const length = lengthText === undefined ? bitsIn(familyOf(address)) : Number(lengthText);
  return length <= bitsIn(familyOf(address)) ? `${address}/${length}` : undefined;
}

export function familyOf(addressOrCidr: string): Family {
  return addressOrCidr.includes(':') ? 6 : 4;
}

export function bitsIn(family: Family): number {
  return family === 4 ? 32 : 128;
}

export function addressOf(cidr: Cidr): string {
  return cidr.slice(0, cidr.indexOf('/'));
}

export function lengthOf(cidr: Cidr): number {
  return Number(cidr.slice(cidr.indexOf('/') + 1));
}

export function isSingleAddress(cidr: Cidr): boolean {
  return lengthOf(cidr) === bitsIn(familyOf(cidr));
}

export function networkOf(cidr: Cidr): Cidr {
  const kind = familyOf(cidr) === 4 ? ipaddr.IPv4 : ipaddr.IPv6;
  return `${kind.networkAddressFromCIDR(cidr).toString()}/${lengthOf(cidr)}`;
}

export function contains(network: Cidr, address: string): boolean {
  return familyOf(network) === familyOf(address) && ipaddr.parse(address).match(ipaddr.parseCIDR(network));
}

export function isTailnetAddress(address: string): boolean {
  const parsed = ipaddr.parse(address);
  return PARSED_TAILNET_RANGES.some((range) => range[0].kind() === parsed.kind() && parsed.match(range));
}

/** True if all of the network lies within Tailscale's ranges, unlike a wide route that merely covers them. */
export function isTailnetNetwork(network: Cidr): boolean {
  return TAILNET_RANGES.some((range) => covers(range, network));
}

/** True for an address that names one other machine: not loopback, link-local, multicast or the like. */
export function isUnicast(address: string): boolean {
  const special = ['unspecified', 'loopback', 'linkLocal', 'multicast', 'broadcast', 'ipv4Mapped'];
  return !special.includes(ipaddr.parse(address).range());
}

export function addressToBytes(address: string): Buffer {
  return Buffer.from(ipaddr.parse(address).toByteArray());
}

export function addressFromBytes(bytes: Uint8Array): string {
  return bytes.length === 4 ? bytes.join('.') : ipaddr.fromByteArray([...bytes]).toString();
}

/** Turns `::ffff:a.b.c.d`, as dual-stack sockets report IPv4 peers, into plain IPv4. */
export function unmapped(address: string): string {
  return ipaddr.process(address).toString();
}

export function formatEndpoint({ address, port }: Endpoint): string {
  return familyOf(address) === 6 ? `[${address}]:${port}` : `${address}:${port}`;
}

export function sameEndpoint(a: Endpoint, b: Endpoint): boolean {
  return a.address === b.address && a.port === b.port;
}

/** Splits `host:port` or `[v6]:port`. The host may be a name. */
export function splitHostPort(text: string): { host: string; port: number } | undefined {
  const [, bracketed, plain, digits] = /^(?:\[([^\]]+)\]|(.+)):(\d{1,5})$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  const port = Number(digits);
  return host && port >= 1 && port <= 65535 ? { host, port } : undefined;
}

export const FAMILIES = [4, 6] as const;
export const EVERYWHERE: Readonly<Record<Family, Cidr>> = { 4: '0.0.0.0/0', 6: '::/0' };

/** True if all of the inner network lies within the outer one. */
export function covers(outer: Cidr, inner: Cidr): boolean {
  return lengthOf(outer) <= lengthOf(inner) && contains(outer, addressOf(inner));
}

export function singleAddress(address: string): Cidr {
  return `${address}/${bitsIn(familyOf(address))}`;
}

export function ofFamily<T extends string>(family: Family, addresses: readonly T[]): T[] {
  return addresses.filter((address) => familyOf(address) === family);
}

export const PRIVATE_RANGES: readonly Cidr[] = [
  '10.0.0.0/8',
  '172.16.0.0/12',
  '192.168.0.0/16',
  '100.64.0.0/10',
  '169.254.0.0/16',
  'fc00::/7',
  'fe80::/10',
];

export function isPrivate(addressOrNetwork: string): boolean {
  const network = parseCidr(addressOrNetwork);
  return network !== undefined && PRIVATE_RANGES.some((range) => covers(range, network));
}

export function parseEndpoint(text: string): Endpoint | undefined {
  const { host = '', port = 0 } = splitHostPort(text) ?? {};
  const address = parseAddress(host);
  return address ? { address, port } : undefined;
}
