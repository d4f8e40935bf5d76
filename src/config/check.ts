import { readdir } from 'node:fs/promises';
import { basename, dirname, resolve as resolvePath } from 'node:path';
import { errnoOf, ignoring, WirescaleError } from '../common/errors.ts';
import { CONFIG_DIR } from '../common/paths.ts';
import type { Peer } from '../tailnet/identity.ts';
import { DAEMON_DEFAULTS, parseDaemonFile } from './daemon-file.ts';
import { interfaceNameFor } from './interface-name.ts';
import { parsePeerFile } from './peer-file.ts';
import { PEER_DEFAULTS, SECRET_KEYS } from './peer-keys.ts';
import type { Source } from './precedence.ts';
import { errorAt, type Problem, warningAt } from './problem.ts';
import { type ConfigFile, readConfigFile, readTrustedFile } from './read-file.ts';
import { SELECTOR_KEYS, unmatchedSelectors } from './selectors.ts';
import { readTableNames } from './table-names.ts';

type ListNodes = () => Promise<readonly Peer[] | undefined>;

export interface Verdict {
  readonly settings: Readonly<Record<string, { value: unknown; source: Source }>>;
  readonly problems: readonly Problem[];
}

/** What the daemon would make of a file, with its secrets hidden. `listNodes` is for selectors that match nobody. */
export async function checkFile(path: string, listNodes?: ListNodes): Promise<Verdict> {
  // Only a file in /etc/wirescale must belong to root.
  const read = dirname(resolvePath(path)) === CONFIG_DIR ? readTrustedFile : readConfigFile;
  const file = await read(path).catch(unreadable);
  if (file.content.length === 0 && file.problems.length > 0) return { settings: {}, problems: file.problems };
  const { settings, problems } = /\.ini$/i.test(path)
    ? await checkDaemonFile(file.content, listNodes)
    : await checkPeerFile(path, file.content);
  return { settings, problems: [...file.problems, ...problems] };
}

function unreadable(error: unknown): ConfigFile {
  const errno = errnoOf(error);
  const known: Record<string, string> = { ENOENT: 'no such file', EACCES: 'permission denied; run this with sudo' };
  if (!errno) throw error;
  return { content: Buffer.alloc(0), problems: [errorAt(null, known[errno] ?? `the file cannot be read (${errno})`)] };
}

async function checkDaemonFile(content: Buffer, listNodes?: ListNodes): Promise<Verdict> {
  const { settings, problems } = parseDaemonFile(content);
  const nodes = SELECTOR_KEYS.some((key) => settings[key]) ? await listNodes?.() : undefined;
  const warnings = nodes ? unmatchedSelectors(settings, nodes).map((message) => warningAt(null, message)) : [];
  return { settings: describe(DAEMON_DEFAULTS, settings), problems: [...problems, ...warnings] };
}

async function checkPeerFile(path: string, content: Buffer): Promise<Verdict> {
  const { settings, problems } = parsePeerFile(content, { suffix: 0, tableNames: await readTableNames() });
  const defaults = { ...PEER_DEFAULTS, interface: interfaceNameFor(basename(path).replace(/\.conf$/i, '')) };
  return { settings: describe(defaults, settings), problems };
}

function describe(defaults: object, inFile: object): Verdict['settings'] {
  const entries = Object.entries({ ...defaults, ...inFile }).map(([key, value]) => {
    const isSecret = value !== null && SECRET_KEYS.includes(key);
    return [key, { value: isSecret ? '(hidden)' : value, source: key in inFile ? 'file' : 'default' }];
  });
  return Object.fromEntries(entries);
}

export async function installedFiles(): Promise<string[]> {
  try {
    const names = (await readdir(CONFIG_DIR).catch(ignoring('ENOENT'))) ?? [];
    const ours = names.filter((name) => name.endsWith('.conf') || name === 'daemon.ini');
    return ours.sort().map((name) => `${CONFIG_DIR}/${name}`);
  } catch (error) {
    if (errnoOf(error) !== 'EACCES') throw error;
    throw new WirescaleError('permission-denied', `You may not read ${CONFIG_DIR}.`, { hint: 'Run this with sudo.' });
  }
}
