import type { Table } from '../routing/tunnel-routes.ts';
import type { Parser } from './values.ts';
import * as values from './values.ts';

export const SECTIONS = ['Interface', 'Peer', 'Wirescale'] as const;
export type Section = (typeof SECTIONS)[number];

export interface KeySpec<Value = unknown> {
  readonly section: Section;
  /** The last line of a single value wins. The lines of a list add up, and so do hooks. */
  readonly form: 'single' | 'list' | 'hook';
  /** Reads the value, or one item of a list. */
  readonly parse: (text: string, tableNames: ReadonlyMap<string, number>) => unknown;
  readonly byDefault: Value;
}

function single<T>(section: Section, parse: Parser<T>, byDefault: NoInfer<T>): KeySpec<T> {
  return { section, form: 'single', parse, byDefault };
}

/** A single value whose default, null, leaves the choice to wirescale. */
function optional<T>(section: Section, parse: Parser<T>): KeySpec<T | null> {
  return { section, form: 'single', parse, byDefault: null };
}

function list<T>(section: Section, parse: Parser<T>): KeySpec<readonly T[]> {
  return { section, form: 'list', parse, byDefault: [] };
}

const hook: KeySpec<readonly string[]> = { section: 'Interface', form: 'hook', parse: values.command, byDefault: [] };
const table: KeySpec<Table> = { section: 'Interface', form: 'single', parse: values.table, byDefault: 'auto' };

export const KEY_SPECS = {
  Address: list('Interface', values.interfaceAddress),
  PrivateKey: optional('Interface', values.secretKey),
  ListenPort: optional('Interface', values.integer(0, 65535)),
  DNS: list('Interface', values.dnsEntry),
  Table: table,
  MTU: optional('Interface', values.integer(68, 65535)),
  FwMark: optional('Interface', values.fwMark),
  PreUp: hook,
  PostUp: hook,
  PreDown: hook,
  PostDown: hook,
  PublicKey: optional('Peer', values.wireguardKey),
  PresharedKey: optional('Peer', values.secretKey),
  AllowedIPs: list('Peer', values.allowedNetwork),
  Endpoint: optional('Peer', values.endpoint),
  PersistentKeepalive: single('Peer', values.keepalive, 10),
  interface: optional('Wirescale', values.interfaceName),
  suffix: single('Wirescale', values.boolean, false),
  'iptables-accept': single('Wirescale', values.boolean, false),
  'iptables-forward': single('Wirescale', values.boolean, false),
  'iptables-masquerade': single('Wirescale', values.boolean, false),
  'recover-tries': single('Wirescale', values.tries, 3),
  'recreate-tries': single('Wirescale', values.tries, 0),
  persist: single('Wirescale', values.boolean, false),
  legacy: single('Wirescale', values.boolean, false),
};

/** A peer file's settings, under the names of its keys. */
export type PeerSettings = { readonly [K in keyof typeof KEY_SPECS]: (typeof KEY_SPECS)[K]['byDefault'] };
export type PeerKey = keyof PeerSettings;

export const PEER_KEYS = Object.keys(KEY_SPECS) as PeerKey[];
export const PEER_DEFAULTS = Object.fromEntries(
  PEER_KEYS.map((key) => [key, KEY_SPECS[key].byDefault]),
) as PeerSettings;
export const SECRET_KEYS: readonly string[] = ['PrivateKey', 'PresharedKey'] satisfies PeerKey[];
