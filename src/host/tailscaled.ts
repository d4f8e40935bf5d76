import { hostFailure } from '../common/errors.ts';
import { run } from './programs.ts';
import { hasSystemd } from './systemd.ts';

const UNIT = 'tailscaled.service';
const PAUSE_UNIT = 'wirescale-takeover.service';
const LONGEST_PAUSE_SECONDS = 20;
/** systemd gives a service 90 s to stop. */
const LONGEST_STOP_SECONDS = 120;

export async function canRestartTailscaled(): Promise<boolean> {
  if (!(await hasSystemd())) return false;
  return run('systemctl', ['is-active', '--quiet', UNIT]).then(
    () => true,
    () => false,
  );
}

/**
 * Runs the task while tailscaled is stopped. A transient unit does the stopping, and starts it again
 * however that unit ends, so nothing depends on this process staying alive.
 */
export async function withoutTailscaled(task: () => Promise<void>): Promise<void> {
  const properties = [
    `ExecStartPre=systemctl stop ${UNIT}`,
    `TimeoutStartSec=${LONGEST_STOP_SECONDS}`,
    // Several restarts in a row would otherwise trip its start limit.
    `ExecStopPost=-systemctl reset-failed ${UNIT}`,
    `ExecStopPost=systemctl start --no-block ${UNIT}`,
  ].map((property) => `--property=${property}`);
  const pause = ['--quiet', '--collect', `--unit=${PAUSE_UNIT}`, ...properties, 'sleep', String(LONGEST_PAUSE_SECONDS)];
  try {
    await run('systemd-run', pause, { timeoutMs: LONGEST_STOP_SECONDS * 1000 }).catch((error: unknown) => {
      throw hostFailure('stop tailscaled', error);
    });
    await task();
  } finally {
    // This fails if the unit has ended by itself, which started tailscaled too.
    await run('systemctl', ['stop', PAUSE_UNIT]).catch(() => undefined);
  }
}
