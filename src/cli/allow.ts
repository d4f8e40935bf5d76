import { WirescaleError } from '../common/errors.ts';
import { DAEMON_INI } from '../common/paths.ts';
import { printable } from '../common/text.ts';
import { withAcceptList } from '../config/accept-line.ts';
import { parseEnvironment, readDaemonFile, variableFor } from '../config/daemon-file.ts';
import { nearSelector, type Selector, selector, selects } from '../config/selectors.ts';
import type { Peer } from '../tailnet/identity.ts';
import { ask, unlessDaemonAbsent } from './client.ts';
import { editConfigFile } from './edit-config.ts';
import { print, printWarning } from './output.ts';
import { listPeers, nameForAddress } from './peers.ts';
import { requireRoot } from './root.ts';

export async function allow(written: readonly string[]): Promise<void> {
  const peers = await listPeers();
  const added = written.map((text) => parseSelector(nameForAddress(text, peers)));
  await editAcceptList((list) => [...new Set([...list, ...added])]);
  print(`${added.join(', ')} may now ask this host for a transparent tunnel.`);
  for (const each of added) if (peers && each !== '*') warnIfUnmatched(each, peers);
}

/** A selector that matches no peer is not an error, since the node may join later. */
function warnIfUnmatched(added: Selector, peers: readonly Peer[]): void {
  if (peers.some((peer) => selects([added], peer))) return;
  const near = nearSelector(added, peers);
  const advice = near ? `Did you mean ${near}? ` : '';
  printWarning(undefined, `${added} matches no peer now. ${advice}"wirescale disallow ${added}" takes it back.`);
}

export async function disallow(written: readonly string[]): Promise<void> {
  const peers = await listPeers();
  const removed = written.map((text) => parseSelector(nameForAddress(text, peers)));
  const left = await editAcceptList((list) => {
    const stranger = removed.find((item) => !list.includes(item));
    if (stranger) print(`${stranger} was not in the list.`);
    return list.filter((item) => !removed.includes(item));
  });
  print(left.length > 0 ? `Still allowed: ${left.join(', ')}.` : 'Nobody may ask this host for a transparent tunnel.');
}

function parseSelector(text: string): Selector {
  const parsed = selector(text);
  if (typeof parsed === 'string') return parsed;
  throw new WirescaleError('usage', `"${printable(text, 80)}" is not a peer's name, tag:NAME, user:LOGIN or *.`, {
    hint: '"tailscale status" lists the names. Quote a * so that the shell leaves it alone.',
  });
}

async function editAcceptList(edit: (list: readonly Selector[]) => Selector[]): Promise<Selector[]> {
  requireRoot('change who is allowed');
  if (parseEnvironment(process.env).accept) {
    throw new WirescaleError('usage', `${variableFor('accept')} says who is allowed, and overrides daemon.ini.`, {
      hint: 'Change that variable, and start the daemon again.',
    });
  }
  let list: Selector[] = [];
  await editConfigFile(DAEMON_INI, async (lines) => {
    list = edit((await readDaemonFile()).accept ?? []);
    return withAcceptList(lines, list);
  });
  await ask({ command: 'reload' }).catch(unlessDaemonAbsent);
  return list;
}
