import { readFile } from 'node:fs/promises';
import { pollUntil } from '../common/async.ts';
import { failingTo, ignoring, SEE_THE_LOG, WirescaleError } from '../common/errors.ts';
import { hasSystemd, systemctl } from '../host/systemd.ts';
import { ask, runLocally, unlessDaemonAbsent } from './client.ts';
import { print } from './output.ts';
import { requireRoot } from './root.ts';
import { switchesAsKeys, type TunnelSwitches } from './tunnel-switches.ts';

const UNITS = ['wirescaled.socket', 'wirescaled.service'];
const STOP_TIMEOUT_MS = 90_000;

export interface DaemonOptions extends TunnelSwitches {
  readonly tailscaleSocket?: string;
}

export async function start(options: DaemonOptions): Promise<void> {
  requireRoot('run the daemon');
  const { runDaemon } = await import('../daemon/main.ts');
  try {
    await runDaemon({ ...switchesAsKeys(options), 'tailscale-socket': options.tailscaleSocket });
  } finally {
    // An open socket, or the pipe of a hook's background job, would keep the process and its locks alive.
    // The exit comes after any error has been printed.
    setImmediate(() => process.exit());
  }
}

export async function stop({ isQuiet = false } = {}): Promise<void> {
  requireRoot('stop the daemon');
  const wasRunning = (await stopUnits().catch(failingTo('stop the units'))) || (await stopProcess());
  if (isQuiet) return;
  if (!wasRunning) return print('The daemon was not running.');
  print(
    'The daemon has stopped. Configured tunnels stay up. The traffic of transparent ones goes by Tailscale until it is back.',
  );
}

export async function reload(): Promise<void> {
  await ask({ command: 'reload' });
}

/** Does the clean-up of a stopping daemon, after one that was killed. */
export async function tidy(): Promise<void> {
  requireRoot('tidy up after the daemon');
  await runLocally({ command: 'sync' });
}

/** Stops the socket unit too, or the next command would start the daemon again. */
async function stopUnits(): Promise<boolean> {
  if (!(await hasSystemd())) return false;
  const states = await systemctl('show', '--property=ActiveState', '--value', ...UNITS);
  if (!/^(active|activating|reloading)$/m.test(states)) return false;
  await systemctl('stop', ...UNITS);
  return true;
}

async function stopProcess(): Promise<boolean> {
  const answer = await ask({ command: 'pid' }).catch(unlessDaemonAbsent);
  if (!answer) return false;
  const { pid } = answer.result;
  process.kill(pid, 'SIGTERM');
  // A zombie has ended too; its parent just has not noticed.
  const hasEnded = async (): Promise<boolean> =>
    !/^State:\s+[^Z\s]/m.test((await readFile(`/proc/${pid}/status`, 'utf8').catch(ignoring('ENOENT', 'ESRCH'))) ?? '');
  if (await pollUntil(hasEnded, STOP_TIMEOUT_MS)) return true;
  throw new WirescaleError('host-failure', `The daemon, process ${pid}, has not stopped yet.`, {
    hint: `A Down hook may still be running. ${SEE_THE_LOG}`,
  });
}
