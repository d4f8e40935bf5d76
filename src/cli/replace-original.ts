// Uninstalls the Python original. Its peer files stay, and so do its running tunnels, which an admin may be using.
import { open, readdir, realpath, rm } from 'node:fs/promises';
import { ignoring } from '../common/errors.ts';
import { readOrEmpty } from '../common/files.ts';
import { DAEMON_INI, RUN_DIR } from '../common/paths.ts';
import { systemctl } from '../host/systemd.ts';
import { editConfigFile } from './edit-config.ts';

const UNITS = ['wirescaled.service', 'wirescaled.socket'];
const UNIT_DIR = '/etc/systemd/system';
const COMMAND = '/usr/local/bin/wirescale';

/** Gives the messages for the user. There are none if the original was not installed. */
export async function replaceOriginal(): Promise<string[]> {
  const service = `${UNIT_DIR}/${UNITS[0]}`;
  if (!/^ExecStop=\S*wirescale daemon stop/m.test(await readOrEmpty(service))) return [];
  const [environment] = /^.*\/venvs\/wirescale(?=\/)/.exec(await realpath(service)) ?? [];

  await editConfigFile(DAEMON_INI, (lines) =>
    lines.some((line) => /^legacy\s*=/i.test(line))
      ? lines
      : [...lines, '# For peers that still run the Python original.', 'legacy = true'],
  );
  // Remove the unit files before stopping: the old ExecStop would run this program, which would wait for that stop.
  // systemctl fails for a unit that is not installed or not loaded, and then there is nothing to disable or stop.
  await systemctl('disable', ...UNITS).catch(() => undefined);
  await Promise.all(UNITS.map((unit) => rm(`${UNIT_DIR}/${unit}`, { force: true })));
  await systemctl('daemon-reload');
  await systemctl('stop', ...UNITS).catch(() => undefined);
  if (/^#!.*python/.test(await readHead(COMMAND))) await rm(COMMAND);
  if (environment) await rm(environment, { recursive: true });

  const tunnels = ((await readdir(RUN_DIR).catch(ignoring('ENOENT'))) ?? []).filter((name) => name.endsWith('.conf'));
  return [
    `Replaced the Python original, and set "legacy = true" in ${DAEMON_INI}.`,
    ...tunnels.map(
      (name) =>
        `Its tunnel runs on, but nothing will repair it. When convenient: "wg-quick down ${RUN_DIR}/${name}", then upgrade again.`,
    ),
  ];
}

async function readHead(path: string): Promise<string> {
  const file = await open(path).catch(ignoring('ENOENT'));
  const head = Buffer.alloc(200);
  await file?.read(head).finally(() => file.close());
  return head.toString();
}
