import { parseCidr } from '../common/address.ts';
import type { Line } from './decode.ts';
import { describeUnknown, findName } from './names.ts';
import { KEY_SPECS, PEER_KEYS, type PeerKey, SECTIONS, type Section } from './peer-keys.ts';
import { errorAt, type Problem, warningAt } from './problem.ts';
import { listItems, unquoted } from './values.ts';

/** One key's text on one line. A list that goes on over several lines gives an entry for each. */
export interface Entry {
  readonly key: PeerKey;
  readonly line: number;
  readonly value: string;
}

export function itemsOf(list: string): string[] {
  return listItems(list.replace(/\\$/, ''));
}

/** Sorts a file's lines into entries, leaving their values unread. */
export function scanEntries(lines: readonly Line[]): { entries: Entry[]; problems: Problem[] } {
  const entries: Entry[] = [];
  const problems: Problem[] = [];
  const opened = new Set<Section>();
  let section: Section | 'unknown' | undefined;
  let openList: Entry | undefined;

  function openSection(name: string, line: number): void {
    section = findName(name, SECTIONS) ?? 'unknown';
    if (section === 'unknown') {
      problems.push(errorAt(line, describeUnknown('section', name.trim(), SECTIONS)));
      return;
    }
    if (section === 'Peer' && opened.has(section)) {
      problems.push(errorAt(line, 'a second [Peer] section; each peer has a file of its own'));
    }
    opened.add(section);
  }

  function readAssignment({ number: line, text, guessed }: Line, code: string): Entry | Problem {
    const equals = code.indexOf('=');
    if (equals < 0) return errorAt(line, 'expected "Key = value" or a [Section]');
    const name = code.slice(0, equals).trim();
    const key = findName(name, PEER_KEYS);
    if (!key && findName(name, ['SaveConfig']))
      return warningAt(line, 'SaveConfig is ignored; this file is never rewritten');
    if (!key) return errorAt(line, describeUnknown('key', name, PEER_KEYS));
    const spec = KEY_SPECS[key];
    if (section !== spec.section && section !== 'unknown')
      return errorAt(line, `${key} belongs under [${spec.section}]`);
    if (spec.form === 'hook' && guessed && /[^\t -~]/.test(code)) {
      return errorAt(line, `${key} is not valid UTF-8; save the file as UTF-8`);
    }
    // A hook keeps its "#": bash knows better whether that starts a comment.
    const value = (spec.form === 'hook' ? text : code).slice(equals + 1).trim();
    return { key, line, value: spec.form === 'single' ? unquoted(value) : value };
  }

  for (const line of lines) {
    const code = line.text.replace(/^;.*|#.*/s, '').trim();
    if (!code) continue;
    const [, header] = /^\[(.*)\]$/.exec(code) ?? [];
    if (header !== undefined) {
      openSection(header, line.number);
      openList = undefined;
      continue;
    }
    const read =
      openList && continues(openList, code)
        ? { ...openList, line: line.number, value: code }
        : readAssignment(line, code);
    if ('key' in read) entries.push(read);
    else problems.push(read);
    openList = 'key' in read && KEY_SPECS[read.key].form === 'list' ? read : undefined;
  }
  return { entries, problems };
}

/** Only a comma, a backslash or networks mark a continuation. Otherwise a forgotten "=" would add DNS domains. */
function continues(list: Entry, code: string): boolean {
  if (code.includes('=')) return false;
  return /(^|[,\\])$/.test(list.value) || code.startsWith(',') || itemsOf(code).every(parseCidr);
}
