// `pause` and `resume`. The holds themselves are obeyed where tunnels are made and judged.

import { createAlarm } from '../../common/async.ts';
import { PAUSE_POLL_MS, UNTIL_WOKEN_MS } from '../../common/durations.ts';
import { WirescaleError } from '../../common/errors.ts';
import { orLog } from '../../common/report.ts';
import { splitId } from '../../tailnet/node-id.ts';
import type { Services } from '../../tunnel/services.ts';
import { EVERYONE, type Hold } from '../../tunnel/state/holds.ts';
import type { Feature } from '../feature.ts';

/** One entry of `holds` in `wirescale status --json`. Every user may read it. */
export interface HoldStatus {
  readonly kind: 'down' | 'pause';
  /** Both are null for a pause of all peers. */
  readonly peer: string | null;
  readonly peerId: string | null;
  readonly until: string | null;
}

export interface Pause extends Feature {
  /** Without names, these two are for all peers. */
  pause(names: readonly string[], seconds: number | undefined): Promise<HoldStatus[]>;
  /** Gives the holds that it has lifted. */
  resume(names: readonly string[]): Promise<HoldStatus[]>;
  status(): HoldStatus[];
}

/** `onLifted` is called when automatic tunnels may be possible again. */
export function createPause(services: Services, onLifted: () => void): Pause {
  const { holds, pauses, registry, controllers, tailnet, tasks, log } = services;
  const kinds = [
    ['down', holds],
    ['pause', pauses],
  ] as const;

  /** tailscaled is asked last, since a peer that has left the tailnet can still be held. */
  async function find(name: string): Promise<Hold> {
    const tunnels = registry
      .all()
      .map((tunnel) => ({ ...tunnel.peer, nodeId: tunnel.peer.id, alias: tunnel.interface }));
    const held = [...holds.all(), ...pauses.all()].map((hold) => ({ ...hold, alias: splitId(hold.nodeId).stableId }));
    const known = [...tunnels, ...held].find((each) => each.name === name.toLowerCase() || each.alias === name);
    if (known && known.nodeId !== EVERYONE) return { nodeId: known.nodeId, name: known.name };
    const { peer } = await tailnet.resolve(name);
    return { nodeId: peer.id, name: peer.name };
  }

  function tellControllers(): void {
    for (const tunnel of registry.all())
      controllers.tell(tunnel, { type: 'pause', isOn: pauses.of(tunnel.peer.id) !== undefined });
  }

  async function liftWhenDue(): Promise<void> {
    const alarm = createAlarm();
    pauses.onChange(alarm.ring);
    for (;;) {
      const timed = pauses.all().filter(({ until }) => until);
      await alarm.sleep(
        Math.min(UNTIL_WOKEN_MS, ...timed.map(({ until = 0 }) => Math.min(until - Date.now(), PAUSE_POLL_MS))),
        tasks.signal,
      );
      const ended = timed.filter((hold) => !pauses.all().some(({ nodeId }) => nodeId === hold.nodeId));
      for (const { nodeId } of ended) await pauses.lift(nodeId).catch(orLog(log, 'remove a pause that has ended'));
      if (ended.length > 0) onLifted();
    }
  }

  return {
    start() {
      pauses.onChange(tellControllers);
      // Every change of the registry comes here, and most hosts never pause.
      registry.onChange(() => pauses.all().length > 0 && tellControllers());
      tellControllers();
      tasks.run(liftWhenDue);
    },
    status: () => kinds.flatMap(([kind, each]) => each.all().map((hold) => describeHold(kind, hold))),

    async pause(names, seconds) {
      const until = seconds === undefined ? undefined : Date.now() + 1000 * seconds;
      const targets = names.length > 0 ? await Promise.all(names.map(find)) : [{ nodeId: EVERYONE }];
      const placed = targets.map((target) => ({ ...target, until }));
      for (const hold of placed) await pauses.place(hold);
      // The command returns once the traffic has moved.
      await services.reconcile();
      return placed.map((hold) => describeHold('pause', hold));
    },

    async resume(names) {
      const nodeIds = (await Promise.all(names.map(find))).map(({ nodeId }) => nodeId);
      if (names.length > 0 && pauses.of(EVERYONE)) {
        throw new WirescaleError('usage', 'All peers are paused, so one cannot be resumed alone.', {
          hint: 'Run "wirescale resume", and then pause those that are to stay on Tailscale.',
        });
      }
      const lifted: HoldStatus[] = [];
      for (const [kind, each] of kinds) {
        for (const hold of each.all().filter(({ nodeId }) => names.length === 0 || nodeIds.includes(nodeId))) {
          await each.lift(hold.nodeId);
          lifted.push(describeHold(kind, hold));
        }
      }
      onLifted();
      return lifted;
    },
  };
}

function describeHold(kind: HoldStatus['kind'], { nodeId, name, until }: Hold): HoldStatus {
  const peerId = nodeId === EVERYONE ? null : splitId(nodeId).stableId;
  return { kind, peer: name ?? peerId, peerId, until: until ? new Date(until).toISOString() : null };
}
