import { HOST, TAKEOVER } from '../common/durations.ts';
import { hostFailure } from '../common/errors.ts';
import { type Log, orLog } from '../common/report.ts';
import { hasSystemd, startUnit, systemctl } from './systemd.ts';

const UNIT = 'tailscaled.service';
const PAUSE_UNIT = 'wirescale-takeover.service';

export async function canRestartTailscaled(): Promise<boolean> {
  if (!(await hasSystemd())) return false;
  // The exit status is the answer.
  return systemctl('is-active', '--quiet', UNIT).then(
    () => true,
    () => false,
  );
}

/**
 * Runs the task while tailscaled is stopped. A transient unit does the stopping, and starts it again
 * however that unit ends, so nothing depends on this process staying alive.
 */
export async function withoutTailscaled(task: () => Promise<void>, log: Log): Promise<void> {
  const properties = [
    `ExecStartPre=systemctl stop ${UNIT}`,
    `TimeoutStartSec=${HOST.systemdJobMs / 1000}`,
    // Several restarts in a row would otherwise trip its start limit.
    `ExecStopPost=-systemctl reset-failed ${UNIT}`,
    `ExecStopPost=systemctl start --no-block ${UNIT}`,
  ];
  const unit = { name: PAUSE_UNIT, description: "wirescale taking tailscaled's port" };
  try {
    await startUnit(unit, properties, ['sleep', String(TAKEOVER.longestPauseMs / 1000)]).catch((error: unknown) => {
      throw hostFailure('stop tailscaled', error);
    });
    await task();
  } finally {
    // This fails if the unit has ended by itself, which started tailscaled too.
    await systemctl('stop', PAUSE_UNIT).catch(orLog(log, `stop ${PAUSE_UNIT}`));
  }
}
