import { createAlarm, sleep } from '../common/async.ts';
import { HOST, HOST_WATCH } from '../common/durations.ts';
import { toWirescaleError } from '../common/errors.ts';
import type { NetworkLocation } from '../host/queries.ts';
import type { Daemon } from './daemon.ts';

/** Puts back what other programs remove, and reports when the host has moved in the network. */
export async function watchHost(daemon: Daemon): Promise<void> {
  const { reconcile, queries, accepts, routing, netfilter, acls, manager, settings, tasks, log } = daemon;
  const alarm = createAlarm();
  let location: NetworkLocation | undefined;
  let whereabouts: string | undefined;
  let errors: string[] = [];
  routing.onChange(alarm.ring);
  netfilter.onChange(alarm.ring);

  async function inspect(): Promise<string[]> {
    await acls.onHostChange();
    const failures = await reconcile();
    const before = location;
    location = await queries.location();
    if (location.deprecated.some((address) => before?.offered.includes(address)))
      manager.driver.tellAll({ type: 'address-deprecated' });
    const current = String([location.offered, location.routes, settings().uplinks]);
    if (whereabouts !== undefined && whereabouts !== current) manager.onMoved();
    whereabouts = current;
    return failures.map(({ error }) => error.message);
  }

  for (;;) {
    const earlier = errors;
    errors = await inspect().catch((error: unknown) => [toWirescaleError(error).message]);
    for (const error of errors) if (!earlier.includes(error)) log.error(error);
    await sleep(HOST_WATCH.afterMs, tasks.signal);
    await alarm.sleep(
      errors.length > 0 || accepts.needsPolling() ? HOST.legacyIptablesPollMs : HOST_WATCH.longestPauseMs,
      tasks.signal,
    );
    await sleep(HOST_WATCH.beforeMs, tasks.signal);
  }
}
