import { hostFailure } from '../common/errors.ts';
import { run } from './programs.ts';
import { hasSystemd } from './systemd.ts';

const UNIT = 'tailscaled.service';
const RESCUE = 'wirescale-tailscaled-rescue';
const RESCUE_AFTER_SECONDS = 20;

export async function canRestartTailscaled(): Promise<boolean> {
  if (!(await hasSystemd())) return false;
  return run('systemctl', ['is-active', '--quiet', UNIT]).then(
    () => true,
    () => false,
  );
}

/** Runs the task while tailscaled is stopped. A timer of systemd's starts it again even if this process dies. */
export async function withoutTailscaled(task: () => Promise<void>): Promise<void> {
  const systemctl = (...args: string[]): Promise<unknown> =>
    run('systemctl', args).catch((error: unknown) => {
      throw hostFailure(`${args[0]} tailscaled`, error);
    });
  const disarm = (): Promise<unknown> => run('systemctl', ['stop', `${RESCUE}.timer`]).catch(() => undefined);

  await disarm();
  const timer = [`--unit=${RESCUE}`, `--on-active=${RESCUE_AFTER_SECONDS}`, '--timer-property=AccuracySec=1s'];
  await run('systemd-run', ['--quiet', '--collect', ...timer, 'systemctl', 'start', UNIT]).catch((error: unknown) => {
    throw hostFailure('arrange for tailscaled to come back', error);
  });
  try {
    await systemctl('stop', UNIT);
    await task();
  } finally {
    // Several restarts in a row would otherwise trip the unit's start limit.
    await systemctl('reset-failed', UNIT).catch(() => undefined);
    await systemctl('start', '--no-block', UNIT);
    await disarm();
  }
}
