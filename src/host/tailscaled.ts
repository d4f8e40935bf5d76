import { HOST, TAKEOVER } from '../common/durations.ts';
import { hostFailure } from '../common/errors.ts';
import { type Log, orLog } from '../common/report.ts';
import { hasSystemd, startUnit, systemctl } from './systemd.ts';

/** The unit of Tailscale's own packages, and that of the snap. */
export const TAILSCALED_UNITS = ['tailscaled.service', 'snap.tailscale.tailscaled.service'];
const PAUSE_UNIT = 'wirescale-takeover.service';

export async function canRestartTailscaled(): Promise<boolean> {
  return (await hasSystemd()) && (await activeUnit().catch(() => undefined)) !== undefined;
}

async function activeUnit(): Promise<string | undefined> {
  const states = await systemctl('show', '--property=ActiveState', '--value', ...TAILSCALED_UNITS);
  return TAILSCALED_UNITS[states.split(/\s+/).indexOf('active')];
}

/**
 * Runs the task while tailscaled is stopped. A transient unit does the stopping, and starts it again
 * however that unit ends, so nothing depends on this process staying alive.
 */
export async function withoutTailscaled(task: () => Promise<void>, log: Log): Promise<void> {
  const tailscaled = await activeUnit();
  if (!tailscaled) throw hostFailure('stop tailscaled', new Error('its unit is not active'));
  const properties = [
    `ExecStartPre=systemctl stop ${tailscaled}`,
    `TimeoutStartSec=${HOST.systemdJobMs / 1000}`,
    // Several restarts in a row would otherwise trip its start limit.
    `ExecStopPost=-systemctl reset-failed ${tailscaled}`,
    `ExecStopPost=systemctl start --no-block ${tailscaled}`,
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
