// Our nftables chains and sets as data. Only numbers, parsed addresses and checked interface names are ever put in them.
import { FAMILIES, type Family, ofFamily } from '../common/address.ts';

/** Where a base chain is attached. */
export interface Hook {
  /** `filter` unless given. */
  readonly type?: 'nat' | 'route';
  readonly hook: 'ingress' | 'prerouting' | 'input' | 'forward' | 'output' | 'postrouting' | 'egress';
  readonly device?: string;
  readonly priority: number | string;
}

export interface Chain {
  readonly kind: 'chain';
  readonly name: string;
  readonly hook?: Hook;
  readonly rules: readonly string[];
}

export interface NamedSet {
  readonly kind: 'set' | 'map';
  readonly name: string;
  /** Such as `type ipv4_addr` and `flags interval`. */
  readonly properties: readonly string[];
  readonly elements: readonly Element[];
}

export interface Element {
  readonly key: string;
  /** Only in a map. */
  readonly value?: string;
}

/** `isSplice` marks the parts of the splice. While their base chains are missing, nothing passes a transparent tunnel. */
export type Declaration = (Chain | NamedSet) & { readonly isSplice?: boolean };

/** Any nesting of rules, in which `condition && rule` may stand. */
export type Rules = string | false | undefined | readonly Rules[];

export const IP: Readonly<Record<Family, string>> = { 4: 'ip', 6: 'ip6' };

/** For chains that must run before all of the host's, or after all of them. */
export const HOOK_PRIORITY = { first: -2_147_483_640, last: 2_147_483_640 } as const;

export function chain(name: string, ...rules: readonly Rules[]): Chain {
  return { kind: 'chain', name, rules: flatten(rules) };
}

export function baseChain(name: string, hook: Hook, ...rules: readonly Rules[]): Chain {
  return { ...chain(name, rules), hook };
}

function flatten(rules: Rules): string[] {
  return typeof rules === 'string' ? [rules] : (rules || []).flatMap(flatten);
}

export function namedSet(name: string, properties: readonly string[], keys: readonly string[] = []): NamedSet {
  return { kind: 'set', name, properties, elements: keys.map((key) => ({ key })) };
}

/** The networks must not overlap. */
export function networkSet(name: string, family: Family, networks: readonly string[]): NamedSet {
  return namedSet(name, [`type ipv${family}_addr`, 'flags interval'], ofFamily(family, networks));
}

/** A set that packets fill, and whose elements expire. */
export function dynamicSet(name: string, type: string, timeout: string, size: number): NamedSet {
  return namedSet(name, [type, 'flags dynamic, timeout', `timeout ${timeout}`, `size ${size}`]);
}

/** A rule about a set of things, or no rule if there are none: nft has no empty literal set. */
export function forAny(items: readonly (string | number)[], rule: (set: string) => string): Rules {
  return items.length > 0 && rule(`{ ${[...new Set(items)].join(', ')} }`);
}

/** Like `forAny`, for addresses or networks, with a rule for each family. */
export function forAddresses(addresses: readonly string[], rule: (ip: string, set: string) => string): Rules {
  return FAMILIES.map((family) => forAny(ofFamily(family, addresses), (set) => rule(IP[family], set)));
}

export function hasMark({ value, mask }: { readonly value: number; readonly mask: number }): string {
  return `meta mark & ${hex(mask)} == ${hex(value)}`;
}

/** nft would list a plain index as the link's name, and a saved ruleset would then not load without that link. */
export function forwardTo(linkIndex: number): string {
  return `fwd to numgen inc mod 1 offset ${linkIndex}`;
}

export function hex(value: number): string {
  return `0x${value.toString(16)}`;
}

export function quoted(name: string): string {
  return `"${name}"`;
}

/** The part of a declaration that nftables cannot change in place: a chain's hook, or a set's properties. */
export function formatHeader(declaration: Declaration): string {
  if (declaration.kind !== 'chain') return `${declaration.properties.join('; ')};`;
  if (!declaration.hook) return '';
  const { type = 'filter', hook, device, priority } = declaration.hook;
  return `type ${type} hook ${hook}${device ? ` device ${quoted(device)}` : ''} priority ${priority};`;
}

export function formatElement({ key, value }: Element): string {
  return value ? `${key} : ${value}` : key;
}

/** `table` is the family and the name, such as `inet wirescale`. */
export function formatTable(table: string, declarations: readonly Declaration[]): string {
  const blocks = declarations.map((each) => {
    const contents =
      each.kind === 'chain' ? each.rules : forAny(each.elements.map(formatElement), (set) => `elements = ${set}`);
    const statements = flatten([formatHeader(each) || false, contents]);
    return `  ${each.kind} ${each.name} {\n${statements.map((text) => `    ${text}\n`).join('')}  }\n`;
  });
  return `table ${table} {\n${blocks.join('\n')}}\n`;
}
