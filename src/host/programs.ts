import { constants } from 'node:fs';
import { execa } from 'execa';
import { exists } from '../common/files.ts';
import { printable } from '../common/text.ts';

const TIMEOUT_MS = 20_000;
const SYSTEM_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

/** The same under systemd as in a shell, and without the variables that systemd meant for the daemon alone. */
export const PROGRAM_ENV = { PATH: SYSTEM_PATH, HOME: '/root', LC_ALL: 'C' } as const;

export async function findProgram(name: string): Promise<string | undefined> {
  for (const folder of SYSTEM_PATH.split(':')) {
    if (await exists(`${folder}/${name}`, constants.X_OK)) return `${folder}/${name}`;
  }
  return undefined;
}

interface RunOptions {
  readonly input?: string;
  readonly timeoutMs?: number;
  readonly env?: Readonly<Record<string, string>>;
}

/** Runs a program to its end and gives its output. A failure is worded in one line. */
export async function run(
  program: string,
  args: readonly string[],
  { input, env, timeoutMs = TIMEOUT_MS }: RunOptions = {},
): Promise<string> {
  const result = await execa(program, args, {
    input: input ?? '',
    env: { ...PROGRAM_ENV, ...env },
    extendEnv: false,
    cwd: '/',
    // In a session of its own, so that Ctrl-C on a foreground daemon cannot cut a change in half.
    detached: true,
    timeout: timeoutMs,
    reject: false,
  });
  if (!result.failed) return result.stdout;
  if (result.code === 'ENOENT') throw new Error(`${program} is not installed`);
  if (result.timedOut) throw new Error(`${program} did not finish within ${timeoutMs / 1000} s`);
  const said = printable(result.stderr || result.stdout || '', 300);
  throw new Error(`${program} failed (${said || result.code || result.signal || `status ${result.exitCode}`})`);
}
