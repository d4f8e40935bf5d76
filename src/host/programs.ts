import { type StdioOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:fs';
import { text } from 'node:stream/consumers';
import { within } from '../common/async.ts';
import { HOST } from '../common/durations.ts';
import { errnoOf } from '../common/errors.ts';
import { exists } from '../common/files.ts';
import { printable } from '../common/text.ts';

const SYSTEM_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

/** The same under systemd as in a shell, and without the variables that systemd meant for the daemon alone. */
export const PROGRAM_ENV = { PATH: SYSTEM_PATH, HOME: '/root', LC_ALL: 'C' } as const;

export async function findProgram(name: string): Promise<string | undefined> {
  for (const folder of SYSTEM_PATH.split(':')) {
    if (await exists(`${folder}/${name}`, constants.X_OK)) return `${folder}/${name}`;
  }
  return undefined;
}

/** Runs a program to its end and gives its output. A failure is worded in one line. `stdin` is a descriptor. */
export async function run(
  program: string,
  args: readonly string[],
  { stdin, timeoutMs = HOST.programMs }: { stdin?: number; timeoutMs?: number } = {},
): Promise<string> {
  const stdio: StdioOptions = [stdin ?? 'ignore', 'pipe', 'pipe'];
  // In a session of its own, so that Ctrl-C on a foreground daemon cannot cut a change in half.
  const child = spawn(program, args, { env: PROGRAM_ENV, cwd: '/', detached: true, stdio });
  await once(child, 'spawn').catch((error: unknown) => {
    const errno = errnoOf(error);
    throw new Error(errno === 'ENOENT' ? `${program} is not installed` : `${program} failed (${errno})`);
  });
  const outputs = Promise.all([child.stdout, child.stderr].map((stream) => (stream ? text(stream) : '')));
  const ended = await within(timeoutMs, Promise.all([outputs, once(child, 'close')]));
  if (!ended) {
    child.kill('SIGKILL');
    throw new Error(`${program} did not finish within ${timeoutMs / 1000} s`);
  }
  const [[stdout = '', stderr]] = ended;
  if (child.exitCode === 0) return stdout.replace(/\n$/, '');
  const said = printable((stderr || stdout).trimEnd(), 300);
  throw new Error(`${program} failed (${said || child.signalCode || `status ${child.exitCode}`})`);
}
