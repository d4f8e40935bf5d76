import {
  addressOf,
  type Cidr,
  isTailnetAddress,
  isTailnetNetwork,
  isUnicast,
  networkOf,
  parseAddress,
  parseCidr,
  splitHostPort,
} from '../common/address.ts';
import { DOMAIN_FORMAT, INTERFACE_FORMAT, INTERFACE_RULE, KEY_FORMAT } from '../common/formats.ts';
import { durationRule, parseDuration, printable } from '../common/text.ts';
import { TABLE } from '../routing/numbers.ts';
import type { Table } from '../routing/tunnel-routes.ts';

/** What is wrong with a value, worded to follow its key's name. */
export class Invalid {
  readonly reason: string;

  constructor(reason: string) {
    this.reason = reason;
  }
}

export type Parser<T> = (text: string) => T | Invalid;

const MAX_UINT32 = 0xffff_ffff;
const TAILNET_REASON =
  'lies in the range that belongs to Tailscale (100.64.0.0/10, fd7a:115c:a1e0::/48); choose another';

/** People and templates put quotes around a value, or around a list's items. They mean nothing, except in a hook. */
export function unquoted(text: string): string {
  return text.replace(/^["'‘’“”„]\s*|\s*["'‘’“”]$/g, '');
}

export function listItems(text: string): string[] {
  return (text.match(/[^\s,]+/g) ?? []).map(unquoted).filter(Boolean);
}

export const boolean: Parser<boolean> = (text) => {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  return /^(false|no|off|0)$/i.test(text) ? false : new Invalid('must be true or false (or yes/no, on/off, 1/0)');
};

export function integer(min: number, max: number): Parser<number> {
  return (text) => {
    const value = /^[+-]?\d+$/.test(text) ? Number(text) : Number.NaN;
    return value >= min && value <= max ? value : new Invalid(`must be a whole number from ${min} to ${max}`);
  };
}

/** In seconds. */
export function duration(min: number, max: number): Parser<number> {
  return (text) => {
    const seconds = parseDuration(text);
    return seconds >= min && seconds <= max ? seconds : new Invalid(`must be ${durationRule(min, max)}`);
  };
}

export function oneOf<const T extends string>(...choices: readonly T[]): Parser<T> {
  return (text) =>
    choices.find((choice) => choice === text.toLowerCase()) ?? new Invalid(`must be one of ${choices.join(', ')}`);
}

export const tries: Parser<number> = (text) =>
  /^[+-]?\d{1,9}$/.test(text) ? Number(text) : new Invalid('must be a whole number; a negative one means no limit');

export const keepalive: Parser<number> = (text) => (/^off$/i.test(text) ? 0 : integer(0, 65535)(text));

export const portRange: Parser<readonly [number, number]> = (text) => {
  const [, from = '', to = from] = /^(\d+)(?: *[-–:] *(\d+))?$/.exec(text) ?? [];
  const first = Number(from);
  const last = Number(to);
  return first >= 1 && first <= last && last <= 65535
    ? [first, last]
    : new Invalid('must be a range of ports, such as 51820-51830');
};

export const fwMark: Parser<number> = (text) => {
  if (/^off$/i.test(text)) return 0;
  return uint32(text) ?? new Invalid('must be "off" or a 32-bit number, decimal or with 0x');
};

export const interfaceName: Parser<string> = (text) =>
  INTERFACE_FORMAT.test(text) ? text : new Invalid(`must be ${INTERFACE_RULE}`);

/** A final `+` is how iptables writes `*`. */
export const linkPatterns: Parser<readonly string[]> = (text) => {
  const items = listItems(text).map((item) => item.replace(/\+$/, '*'));
  const wrong = items.find((item) => !INTERFACE_FORMAT.test(item.replace(/^!/, '').replaceAll('*', 'x')));
  return wrong === undefined
    ? items
    : new Invalid(`has "${printable(wrong)}", but must list names of links, such as eth0, wlan* or !wwan0`);
};

export const listenAddress: Parser<string> = (text) =>
  /^tailnet$/i.test(text)
    ? 'tailnet'
    : (parseAddress(text) ?? new Invalid('must be "tailnet", or an IP address without a port'));

export const absolutePath: Parser<string> = (text) =>
  text.startsWith('/') ? text : new Invalid('must be an absolute path');

export const wireguardKey: Parser<string> = (text) => {
  if (/^(nodekey:|mkey:|privkey:|discokey:|nlpub:|nlpriv:|tlpub:|tskey-|hskey-)/i.test(text)) {
    return new Invalid('holds a Tailscale key, not a WireGuard key; remove the line, or make one with "wg genkey"');
  }
  const key = text.replace(/\s/g, '');
  return KEY_FORMAT.test(key) ? key : new Invalid('is not a WireGuard key: 44 characters of base64 that end in "="');
};

/** WireGuard treats a key of all zeros as no key, so that gives null. */
export const secretKey: Parser<string | null> = (text) => (/^A{43}=$/.test(text) ? null : wireguardKey(text));

export const interfaceAddress: Parser<Cidr> = (text) => {
  const cidr = parseCidr(text);
  if (!cidr) return new Invalid('is not an IP address, such as 192.168.3.1 or fd00::1/64');
  const address = addressOf(cidr);
  if (isTailnetAddress(address)) return new Invalid(TAILNET_REASON);
  const usable = isUnicast(address) || /^(fe80:|169\.254\.)/.test(address);
  return usable && !cidr.endsWith('/0') ? cidr : new Invalid('is not an address that an interface can have');
};

export const allowedNetwork: Parser<Cidr> = (text) => {
  const cidr = parseCidr(text);
  if (!cidr) return new Invalid('is not an IP network, such as 192.168.3.0/24 or fd00::/64');
  return isTailnetNetwork(cidr) ? new Invalid(TAILNET_REASON) : networkOf(cidr);
};

export const dnsEntry: Parser<string> = (text) => {
  if (/^[\d.]+$|:/.test(text)) return parseAddress(text) ?? new Invalid('is not an IP address');
  // To systemd-resolved, a domain after "~" says which queries go to these servers, and "~." means all of them.
  if (text === '~.') return text;
  const domain = text.replace(/\.$/, '');
  return DOMAIN_FORMAT.test(domain.replace(/^~/, ''))
    ? domain
    : new Invalid('is neither an IP address nor a search domain');
};

export const endpoint: Parser<string> = (text) => {
  const host = splitHostPort(text)?.host ?? '';
  const address = parseAddress(host);
  if (address && isTailnetAddress(address))
    return new Invalid('is a tailnet address; the tunnel needs a path of its own');
  const isName = DOMAIN_FORMAT.test(host.replace(/\.$/, '')) && !/^[\d.]+$/.test(host);
  return address || isName ? text : new Invalid('must be host:port, or [address]:port for IPv6');
};

export function table(text: string, names: ReadonlyMap<string, number>): Table | Invalid {
  const id = names.get(text) ?? uint32(text);
  if (id === undefined && /^(auto|off)$/i.test(text)) return /^auto$/i.test(text) ? 'auto' : 'off';
  if (!id) return new Invalid('must be "auto", "off", a table number or a name from /etc/iproute2/rt_tables');
  const isReserved = id === TABLE.tailscale || id === TABLE.local;
  return isReserved ? new Invalid("names Tailscale's table or the kernel's local one; choose another") : id;
}

export const command: Parser<string> = (text) => (text.includes('\0') ? new Invalid('holds a NUL character') : text);

function uint32(text: string): number | undefined {
  return /^(\d+|0x[\da-f]+)$/i.test(text) && Number(text) <= MAX_UINT32 ? Number(text) : undefined;
}
