import { constants } from 'node:fs';
import { execa } from 'execa';
import { within } from '../common/async.ts';
import { HOST } from '../common/durations.ts';
import { exists } from '../common/files.ts';
import { printable } from '../common/text.ts';

const SYSTEM_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

/** For execa. The environment is the same under systemd as in a shell, and lacks what systemd meant for the daemon alone. */
export const PROGRAM_OPTIONS = {
  env: { PATH: SYSTEM_PATH, HOME: '/root', LC_ALL: 'C' },
  extendEnv: false,
  cwd: '/',
  reject: false,
  killSignal: 'SIGKILL',
} as const;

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
  // In a session of its own, so that Ctrl-C on a foreground daemon cannot cut a change in half.
  const child = execa(program, args, { ...PROGRAM_OPTIONS, detached: true, stdin: (stdin ?? 'ignore') as 'ignore' });
  // execa's own timeout would go on waiting for a grandchild that holds the output open.
  const result = await within(timeoutMs, child);
  if (!result) {
    child.kill();
    throw new Error(`${program} did not finish within ${timeoutMs / 1000} s`);
  }
  const { failed, code, signal, exitCode, stdout = '', stderr } = result;
  if (!failed) return stdout;
  if (code === 'ENOENT') throw new Error(`${program} is not installed`);
  // execa's own message would quote the arguments.
  const said = printable((stderr || stdout).trimEnd(), 300);
  throw new Error(`${program} failed (${said || code || signal || `status ${exitCode}`})`);
}
