import { type Alarm, childController, createAlarm, now } from '../../common/async.ts';
import { Backoff } from '../../common/backoff.ts';
import { RECOVERY } from '../../common/durations.ts';
import { toWirescaleError } from '../../common/errors.ts';
import { createRepeatFilter, filtered } from '../../common/log-filters.ts';
import { fieldsOf, orLog, ownOperation, reportQuietly, reportTo } from '../../common/report.ts';
import { noteTakenDown } from '../lifecycle/teardown.ts';
import { notifyPeer } from '../negotiate/down.ts';
import type { Upgrades } from '../negotiate/upgrades.ts';
import type { Services } from '../services.ts';
import type { SavedTunnel } from '../state/records.ts';
import { isRecreating } from '../state/saved-tunnels.ts';
import { isEstablished } from '../state/states.ts';

const isNotifying = ({ state }: SavedTunnel): boolean => state.name === 'notifying';

interface Job {
  readonly nodeId: string;
  readonly isNotifying: boolean;
  readonly ending: AbortController;
  readonly alarm: Alarm;
  /** Why the last attempt failed. */
  obstacle?: string;
}

/** The work that is left when a tunnel's link has gone: making it again, or telling the peer that it is gone for good. */
export class Recreations {
  private readonly jobs = new Map<string, Job>();

  constructor(
    private readonly services: Services,
    private readonly upgrades: Upgrades,
  ) {}

  /** Starts and stops that work, to match the saved tunnels' states. */
  follow(): void {
    const { registry, savedTunnels, tasks } = this.services;
    const established = new Set(registry.all().flatMap((tunnel) => (isEstablished(tunnel) ? [tunnel.id] : [])));
    const needsWork = (saved: SavedTunnel): boolean =>
      isNotifying(saved) || (isRecreating(saved) && !established.has(saved.id));
    for (const [id, job] of this.jobs) {
      const saved = savedTunnels.get(id);
      if (saved && needsWork(saved) && isNotifying(saved) === job.isNotifying) continue;
      this.jobs.delete(id);
      job.ending.abort();
    }
    for (const saved of savedTunnels.all().filter((each) => needsWork(each) && !this.jobs.has(each.id))) {
      const ending = childController(tasks.signal);
      const job = { nodeId: saved.peer.id, isNotifying: isNotifying(saved), ending, alarm: createAlarm() };
      this.jobs.set(saved.id, job);
      tasks.run(() => this.keepTrying(saved.id, job), ending.signal);
    }
  }

  /** Something has changed that may let the attempts for that peer, or for all, succeed now. */
  retryNow(nodeId?: string): void {
    for (const job of this.jobs.values()) if (job.nodeId === (nodeId ?? job.nodeId)) job.alarm.ring();
  }

  obstacleOf(saved: SavedTunnel): string | undefined {
    return this.jobs.get(saved.id)?.obstacle;
  }

  private async keepTrying(id: string, job: Job): Promise<void> {
    const { services } = this;
    const { registry, savedTunnels, tasks } = services;
    const quietLog = filtered(services.log, createRepeatFilter());
    const retry = new Backoff(job.isNotifying ? RECOVERY.notifyRetry : RECOVERY.recreateRetry);
    let tryEnds = now() + RECOVERY.tryMs;
    for (;;) {
      await job.alarm.sleep(retry.fail(now()), job.ending.signal);
      const saved = savedTunnels.get(id);
      if (!saved || registry.byId(id)) continue;
      const log = quietLog.child(fieldsOf(saved));
      try {
        if (job.isNotifying) await notifyPeer(services, saved, true, ownOperation(log, tasks.signal));
        else if (await this.upgrades.recreate(saved, ownOperation(log, tasks.signal, reportQuietly)))
          log.info(`${saved.interface} is up again`);
      } catch (error) {
        job.ending.signal.throwIfAborted();
        const { code, message } = toWirescaleError(error);
        const agreed = { kind: 'agreed', reason: `${saved.peer.name} took it down` } as const;
        if (code === 'tunnel-ended') return noteTakenDown(services, saved, agreed, reportTo(log));
        job.obstacle = message;
        if (job.isNotifying)
          log.debug(`Cannot tell ${saved.peer.name} yet that ${saved.interface} is down: ${message}`);
        else log.warn(`Cannot make ${saved.interface} again yet: ${message}`);
      }
      if (now() < tryEnds) continue;
      tryEnds += RECOVERY.tryMs;
      await this.useUpTry(savedTunnels.get(id));
    }
  }

  private async useUpTry(saved: SavedTunnel | undefined): Promise<void> {
    const { savedTunnels, log } = this.services;
    if (!saved) return;
    const saving = savedTunnels.dispatch(saved, { type: 'try-failed' });
    if (savedTunnels.get(saved.id)?.state.name === 'abandoned')
      log.warn(`Giving up on ${saved.interface}: its recreate-tries ran out`, fieldsOf(saved));
    await saving.catch(orLog(log, `save the tries left for ${saved.interface}`, 'warn'));
  }
}
