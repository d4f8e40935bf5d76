import { setImmediate } from 'node:timers/promises';
import { execa } from 'execa';
import { onAbort } from '../common/async.ts';
import { WirescaleError } from '../common/errors.ts';
import type { Reporter } from '../common/report.ts';
import { printable } from '../common/text.ts';
import { PROGRAM_OPTIONS } from './programs.ts';

export interface Hook {
  /** How messages name it. They never quote it, since a command can contain a secret. */
  readonly label: string;
  readonly command: string;
}

export type RunHook = (hook: Hook, report: Reporter, signal?: AbortSignal) => Promise<void>;

const MAX_OUTPUT_CHARS = 4096;

/** Takes the command from the environment, which other users cannot read, unlike argv. */
const LAUNCHER = 'hook=$WIRESCALE_HOOK; unset WIRESCALE_HOOK; eval "$hook"';

export function createHookRunner(timeoutSeconds: () => number): RunHook {
  return async ({ label, command }, report, signal) => {
    signal?.throwIfAborted();
    report.step(`Running ${label}`);
    const { failure, output } = await runBash(command, timeoutSeconds(), signal);
    const lines = output.split('\n').map((line) => printable(line, 200));
    for (const line of lines.filter(Boolean).slice(-20)) report.step(`${label}: ${line}`);
    signal?.throwIfAborted();
    if (!failure) return;
    throw new WirescaleError('hook-failed', `${label} ${failure}.`, {
      hint: 'Correct that line of the peer file. A slow hook can go in the background, or get a longer hook-timeout in daemon.ini.',
    });
  };
}

async function runBash(
  command: string,
  timeoutSeconds: number,
  signal = new AbortController().signal,
): Promise<{ failure?: string; output: string }> {
  const bash = execa('bash', ['--norc', '-e', '-o', 'pipefail', '-c', LAUNCHER], {
    ...PROGRAM_OPTIONS,
    env: { ...PROGRAM_OPTIONS.env, WIRESCALE_HOOK: command },
    stdin: 'ignore',
    buffer: false,
    // A process group of its own, so that all that a stuck hook started can be ended with it.
    detached: true,
  });
  const { pid } = bash;
  if (!pid) return { failure: `could not start (bash: ${(await bash).code})`, output: '' };

  let output = '';
  for (const stream of [bash.stdout, bash.stderr]) {
    stream.on('data', (chunk: Buffer) => {
      output = (output + chunk.toString()).slice(-MAX_OUTPUT_CHARS);
    });
  }

  let timedOut = false;
  const killGroup = (): void => void process.kill(-pid, 'SIGKILL');
  const release = onAbort(signal, killGroup);
  const timer = setTimeout(() => {
    timedOut = true;
    killGroup();
  }, timeoutSeconds * 1000);
  // Wait for the exit, not for the pipes, which a child sent to the background keeps open.
  const status = await new Promise<number | string | null>((resolve) => {
    bash.once('exit', (code, killer) => resolve(code ?? killer));
  });
  release();
  clearTimeout(timer);
  // Lets the last of the output arrive.
  await setImmediate();

  if (timedOut) return { failure: `did not finish within ${timeoutSeconds} s`, output };
  return { failure: status === 0 ? undefined : `failed with status ${status}`, output };
}
