import { familyOf, parseAddress } from '../common/address.ts';
import { decodeLines } from './decode.ts';
import { KEY_SPECS, type PeerKey, type PeerSettings } from './peer-keys.ts';
import { type Entry, itemsOf, scanEntries } from './peer-syntax.ts';
import { errorAt, inFileOrder, type Problem, warningAt } from './problem.ts';
import { unintendedSuffix, withSuffix } from './suffix.ts';
import { Invalid } from './values.ts';

export interface ParsedPeerFile {
  /** Only the keys that the file sets. */
  readonly settings: Partial<PeerSettings>;
  readonly problems: readonly Problem[];
}

export interface ParseContext {
  /** What `%s` stands for. */
  readonly suffix: number;
  readonly tableNames: ReadonlyMap<string, number>;
}

export const IPV6_MIN_MTU = 1280;

export function parsePeerFile(file: Buffer, { suffix, tableNames }: ParseContext): ParsedPeerFile {
  const lines = decodeLines(file);
  const { entries, problems } = scanEntries(lines.map((line) => withSuffix(line, suffix)));
  const hookLines = new Set(entries.filter(({ key }) => KEY_SPECS[key].form === 'hook').map(({ line }) => line));
  problems.push(...lines.filter(({ number }) => hookLines.has(number)).flatMap(unintendedSuffix));

  function readItems({ key, line, value }: Entry): unknown[] {
    const { form, parse, byDefault } = KEY_SPECS[key];
    // wg-quick reads these two as not set. Every other single value goes to wg, which refuses an empty one.
    if (!value && (key === 'MTU' || key === 'Table')) return [byDefault];
    if (!value && form === 'single')
      problems.push(errorAt(line, `${key} has no value; give it one or remove the line`));
    const texts = form === 'list' ? itemsOf(value) : [value].filter(Boolean);
    return texts.flatMap((text, index) => {
      const item = parse(text, tableNames);
      if (!(item instanceof Invalid)) return [item];
      problems.push(errorAt(line, `${texts.length > 1 ? `item ${index + 1} of ` : ''}${key} ${item.reason}`));
      return [];
    });
  }

  const found: Partial<Record<PeerKey, unknown>> = {};
  for (const key of new Set(entries.map((entry) => entry.key))) {
    const { form } = KEY_SPECS[key];
    const items = entries.filter((entry) => entry.key === key).flatMap(readItems);
    if (items.length > 0) found[key] = form === 'single' ? items.at(-1) : form === 'list' ? [...new Set(items)] : items;
  }
  // KEY_SPECS ties each key's parser to that key's type.
  const settings = found as Partial<PeerSettings>;

  const lineOf = (key: PeerKey): number | null => entries.findLast((entry) => entry.key === key)?.line ?? null;
  // After another error, a missing key is usually just a consequence of it.
  if (!problems.some(({ severity }) => severity === 'error')) problems.push(...missingKeys(settings, lineOf));
  return { settings, problems: inFileOrder([...problems, ...contradictions(settings, lineOf)]) };
}

type LineOf = (key: PeerKey) => number | null;

function* missingKeys({ Address, AllowedIPs }: Partial<PeerSettings>, lineOf: LineOf): Generator<Problem> {
  if (!Address) yield errorAt(lineOf('Address'), '[Interface] needs an Address, such as "Address = 192.168.3.1"');
  if (!AllowedIPs) {
    yield errorAt(lineOf('AllowedIPs'), '[Peer] needs AllowedIPs, such as "AllowedIPs = 192.168.3.0/24"');
  }
}

function* contradictions(settings: Partial<PeerSettings>, lineOf: LineOf): Generator<Problem> {
  const { Address = [], AllowedIPs = [], DNS, MTU, FwMark } = settings;
  if (MTU && MTU < IPV6_MIN_MTU && [...Address, ...AllowedIPs].some((cidr) => familyOf(cidr) === 6)) {
    yield errorAt(lineOf('MTU'), `MTU must be at least ${IPV6_MIN_MTU} to carry IPv6`);
  }
  if (DNS && !DNS.some(parseAddress)) yield warningAt(lineOf('DNS'), 'DNS names no server, so it has no effect');
  if (FwMark && (FwMark & 0xff0000) === 0x80000) {
    const message = "FwMark has the bits of Tailscale's own mark, so Tailscale's rules will route it";
    yield warningAt(lineOf('FwMark'), message);
  }
}
