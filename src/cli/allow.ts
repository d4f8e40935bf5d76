import { ignoring, WirescaleError } from '../common/errors.ts';
import { DAEMON_INI } from '../common/paths.ts';
import { printable } from '../common/text.ts';
import { withAcceptList } from '../config/accept-line.ts';
import { parseDaemonFile } from '../config/daemon-file.ts';
import { editConfigFile } from '../config/edit-file.ts';
import { throwOnErrors } from '../config/problem.ts';
import { readTrustedFile } from '../config/read-file.ts';
import { type Selector, selector } from '../config/selectors.ts';
import { ask, isDaemonAbsent } from './client.ts';
import { print } from './output.ts';
import { requireRoot } from './root.ts';

export async function allow(written: readonly string[]): Promise<void> {
  const added = written.map(parseSelector);
  await editAcceptList((list) => [...new Set([...list, ...added])]);
  print(`${added.join(', ')} may now ask this host for a transparent tunnel.`);
}

export async function disallow(written: readonly string[]): Promise<void> {
  const removed = written.map(parseSelector);
  await editAcceptList((list) => {
    const stranger = removed.find((item) => !list.includes(item));
    if (stranger) print(`${stranger} was not in the list.`);
    return list.filter((item) => !removed.includes(item));
  }).then((list) =>
    print(
      list.length > 0 ? `Still allowed: ${list.join(', ')}.` : 'Nobody may ask this host for a transparent tunnel.',
    ),
  );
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
  const { content, problems } = (await readTrustedFile(DAEMON_INI).catch(ignoring('ENOENT'))) ?? {
    content: Buffer.alloc(0),
    problems: [],
  };
  const parsed = parseDaemonFile(content);
  throwOnErrors(DAEMON_INI, [...problems, ...parsed.problems]);
  const list = edit(parsed.settings.accept ?? []);

  await editConfigFile(DAEMON_INI, (lines) => withAcceptList(lines, list));
  await ask({ command: 'reload' }).catch((error: unknown) => {
    if (!isDaemonAbsent(error)) throw error;
  });
  return list;
}
