// The commands that edit the lists of daemon.ini.
import { WirescaleError } from '../common/errors.ts';
import { DAEMON_INI } from '../common/paths.ts';
import { printable } from '../common/text.ts';
import { parseEnvironment, readDaemonFile, variableFor } from '../config/daemon-file.ts';
import { withList } from '../config/list-line.ts';
import { type Selector, type SelectorKey, selector, selects, withoutSelector } from '../config/selectors.ts';
import type { Peer } from '../tailnet/identity.ts';
import { ask, unlessDaemonAbsent } from './client.ts';
import { editConfigFile } from './edit-config.ts';
import { print, printWarning } from './output.ts';
import { requireRoot } from './root.ts';
import { listPeers, nameForAddress, settingsOrDefaults, warnOfUnmatched } from './without-daemon.ts';

export async function allow(written: readonly string[]): Promise<void> {
  const added = await add(written, ['accept']);
  print(`${added.join(', ')} may now ask this host for a transparent tunnel.`);
}

export async function enable(written: readonly string[]): Promise<void> {
  const added = await add(written.length > 0 ? written : ['*'], ['accept', 'on-demand']);
  const whom = added.includes('*') ? 'any peer' : added.join(', ');
  print(`Sustained traffic with ${whom} now brings a tunnel, if wirescale is enabled there too.`);
  print('"wirescale peers" shows where it is, and "wirescale pause" switches it off.');
}

export async function disallow(written: readonly string[]): Promise<void> {
  const peers = await listPeers();
  const removed = parseSelectors(written, peers);
  const left = await editLists(['accept'], (list) =>
    removed.reduce((before, each) => {
      const after = withoutSelector(before, each, peers);
      if (String(after) === String(before)) print(`${each} was not in the list.`);
      return after;
    }, list),
  );
  const isEmpty = left.every((each) => each.startsWith('!'));
  print(isEmpty ? 'Nobody may ask this host for a transparent tunnel.' : `Still allowed: ${left.join(', ')}.`);
  const settings = await settingsOrDefaults();
  for (const peer of peers?.filter((each) => removed.includes(each.name)) ?? []) {
    const key = (['on-demand', 'auto'] as const).find((each) => selects(settings[each], peer));
    if (key)
      print(`This host still asks ${peer.name} for tunnels itself. To stop that, add !${peer.name} to "${key}".`);
  }
}

async function add(written: readonly string[], keys: readonly SelectorKey[]): Promise<Selector[]> {
  const peers = await listPeers();
  const added = parseSelectors(written, peers);
  const isLifted = (each: Selector): boolean => added.includes(each.slice(1)) && each.startsWith('!');
  const list = await editLists(keys, (before) => [...new Set([...before.filter((each) => !isLifted(each)), ...added])]);
  for (const peer of peers?.filter((each) => added.includes(each.name) && !selects(list, each)) ?? [])
    printWarning(undefined, `${peer.name} is still excluded by its tag or its user, in ${DAEMON_INI}.`);
  return added;
}

function parseSelectors(written: readonly string[], peers: readonly Peer[] | undefined): Selector[] {
  return written.map((text) => {
    const parsed = selector(nameForAddress(text, peers));
    if (typeof parsed === 'string' && !parsed.startsWith('!')) return parsed;
    throw new WirescaleError('usage', `"${printable(text, 80)}" is not a peer's name, tag:NAME, user:LOGIN or *.`, {
      hint: text.startsWith('!')
        ? '"wirescale disallow" excludes a peer, and "wirescale allow" takes that back.'
        : '"tailscale status" lists the names. Quote a * so that the shell leaves it alone.',
    });
  });
}

/** Gives the last of the lists, as it now is. */
async function editLists(
  keys: readonly SelectorKey[],
  edit: (list: readonly Selector[]) => readonly Selector[],
): Promise<readonly Selector[]> {
  requireRoot('change who is allowed');
  const overridden = keys.find((key) => parseEnvironment(process.env)[key]);
  if (overridden) {
    throw new WirescaleError('usage', `${variableFor(overridden)} says who is allowed, and overrides daemon.ini.`, {
      hint: 'Change that variable, and start the daemon again.',
    });
  }
  let list: readonly Selector[] = [];
  await editConfigFile(DAEMON_INI, async (lines) => {
    const settings = await readDaemonFile();
    return keys.reduce((edited, key) => {
      list = edit(settings[key] ?? []);
      return withList(edited, key, list);
    }, lines);
  });
  // A daemon that reloads gives the same warnings.
  if (!(await ask({ command: 'reload' }).catch(unlessDaemonAbsent))) await warnOfUnmatched();
  return list;
}
