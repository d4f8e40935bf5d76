// Connects the controllers to the world: performs their actions, feeds the results back, and wakes them from one timer.

import { now, sleep } from '../../common/async.ts';
import { LIVENESS, RECOVERY } from '../../common/durations.ts';
import { toWirescaleError, WirescaleError } from '../../common/errors.ts';
import { TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import {
  fieldsOf,
  type LogFields,
  logFailure,
  type Operation,
  orLog,
  ownOperation,
  reportQuietly,
} from '../../common/report.ts';
import { formatDuration } from '../../common/text.ts';
import { entriesOf } from '../../routing/uplinks.ts';
import { findPeer } from '../../tailnet/tailnet.ts';
import { betterUplink } from '../../traversal/uplinks.ts';
import type { Deadline } from '../control/agenda.ts';
import type { Action, Task, TaskEvent, TaskResults, TunnelEvent } from '../control/events.ts';
import { usePresharedKeys } from '../lifecycle/steps.ts';
import { tearDown } from '../lifecycle/teardown.ts';
import type { Maintenance } from '../negotiate/maintenance.ts';
import { mayShareLan } from '../negotiate/move-to-lan.ts';
import { fitMtu, prove, trySizes } from '../negotiate/proof.ts';
import { releaseTunnel } from '../negotiate/release.ts';
import { mayRenewKey } from '../negotiate/renew-key.ts';
import { makeTestCall } from '../negotiate/test-call.ts';
import type { Services } from '../services.ts';
import { isEstablished } from '../state/states.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';

/** Repairs a tunnel whose peer runs the Python original. */
export type RepairWithOriginal = (tunnel: Tunnel, operation: Operation) => Promise<void>;

type Performers = { readonly [T in Task]: (tunnel: Tunnel) => Promise<TaskResults[T]> };

export class Driver {
  private readonly performers: Performers;
  /** Settles when the host's rules follow the controllers' latest answers. */
  private rerouting: Promise<unknown> = Promise.resolve();
  private readonly slowerListeners: ((tunnel: Tunnel, reason: string) => void)[] = [];
  private timer: NodeJS.Timeout | undefined;
  private wakeAt = Number.POSITIVE_INFINITY;

  /** `onResume` is called when the machine has woken from suspend. */
  constructor(
    private readonly services: Services,
    private readonly maintenance: Maintenance,
    private readonly repairWithOriginal: RepairWithOriginal,
    private readonly onResume: () => void,
  ) {
    const { devices, probes, controllers, tailnet, network, log, tasks } = services;
    const own = (tunnel: Tunnel): Operation => ownOperation(log.child(fieldsOf(tunnel)), tasks.signal);
    this.performers = {
      'read-counters': (tunnel) => devices.sampler.sample(tunnel, probes.bytesOf(tunnel)),
      'read-totals': (tunnel) => this.readTotals(tunnel),
      prove: (tunnel) => prove(services, tunnel, TAILSCALE_MTU, controllers.of(tunnel).fallback?.proofs.trainRates),
      'fit-mtu': (tunnel) => fitMtu(services, tunnel),
      'try-sizes': async (tunnel) => {
        // Larger probes have a route of their own, which may still be on its way.
        await this.rerouting;
        return trySizes(services, tunnel, controllers.of(tunnel).fallback?.tcpMtu.trying ?? []);
      },
      'check-path': (tunnel) =>
        tunnel.legacy ? this.repairNow(tunnel, own(tunnel)) : maintenance.initiate(tunnel, 'check', own(tunnel)),
      'move-path': (tunnel) => maintenance.initiate(tunnel, 'repair', own(tunnel)),
      async 'find-lan'(tunnel) {
        if (!mayShareLan(await findPeer(tailnet, tunnel.peer), await network.localAddresses())) return false;
        await maintenance.initiate(tunnel, 'find-lan', own(tunnel));
        return true;
      },
      async 'find-uplink'(tunnel) {
        const { uplink } = tunnel.path;
        const [best = uplink] = entriesOf(network.uplinks());
        if (uplink === best) return 'best';
        if (!(await betterUplink(network, controllers.of(tunnel).node, uplink))) return 'none-works';
        await maintenance.initiate(tunnel, 'repair', own(tunnel));
        return 'tried';
      },
      'renew-key': async (tunnel) =>
        (await mayRenewKey(services, tunnel)) && maintenance.initiate(tunnel, 'renew-key', own(tunnel)),
      'read-handshake': async (tunnel) => (await devices.read(tunnel))?.lastHandshake,
      'switch-key': async (tunnel) =>
        tunnel.keys.other && usePresharedKeys(services, tunnel, tunnel.keys.other, tunnel.keys.preshared),
      test: (tunnel) => makeTestCall(services, tunnel),
      'release-idle': (tunnel) => this.releaseIdle(tunnel),
      'release-slower': (tunnel) => {
        const cause = { reason: controllers.of(tunnel).fallback?.speed.finding?.reason ?? '', isSlower: true };
        return releaseTunnel(services, tunnel, cause, ownOperation(log, tasks.signal, reportQuietly));
      },
    };
  }

  start(): void {
    const { registry, controllers } = this.services;
    controllers.driveWith((tunnel, actions) => this.drive(tunnel, actions));
    registry.onChange(() => this.tellAll({ type: 'review' }));
  }

  /** Calls back when a trial has found an on-demand tunnel slower than Tailscale. */
  onSlower(listener: (tunnel: Tunnel, reason: string) => void): void {
    this.slowerListeners.push(listener);
  }

  tellAll(event: TunnelEvent): void {
    for (const tunnel of this.services.registry.all()) this.services.controllers.tell(tunnel, event);
  }

  /** Moves the tunnel to a new path, even if its present one works. */
  async repairNow(tunnel: Tunnel, operation: Operation): Promise<void> {
    const { maintenance, services } = this;
    if (tunnel.legacy) {
      return maintenance.exclusively(tunnel, async () => {
        await this.repairWithOriginal(tunnel, operation);
        services.controllers.tell(tunnel, { type: 'path-checked', works: true });
      });
    }
    const { recovery } = services.controllers.of(tunnel);
    const wasDead = recovery.fault !== undefined;
    for (; ; await sleep(RECOVERY.retry.firstMs, operation.signal)) {
      await maintenance.settled(tunnel);
      if (wasDead && isEstablished(tunnel) && !recovery.fault) throw alreadyRecovered(tunnel);
      operation.report.step(`Calling ${tunnel.peer.name}`);
      const hasMoved = await maintenance.initiate(tunnel, 'repair', operation).catch((error: unknown) => {
        if (toWirescaleError(error).code !== 'busy') throw error;
      });
      if (hasMoved) return;
    }
  }

  private drive(tunnel: Tunnel, actions: readonly Action[]): void {
    const { controllers, tasks } = this.services;
    if (tasks.signal.aborted) return;
    for (const action of actions) this.perform(tunnel, action);
    this.wakeBy(controllers.of(tunnel).nextDeadline());
  }

  private perform(tunnel: Tunnel, action: Action): unknown {
    const { controllers, controlConnections, devices, probes, reconcile, stats, tasks, log } = this.services;
    switch (action.type) {
      case 'start':
        return tasks.run(() => this.runTask(tunnel, action.task));
      case 'send-heartbeat':
        return devices.sendKeepalive(tunnel).catch(orLog(log, 'send a heartbeat'));
      case 'probe':
        return probes.send(tunnel, action.size);
      case 'notify':
        return controlConnections.notify(tunnel.peer.id, action.notice);
      case 'say-fell-back':
        return controlConnections.sayFellBack(tunnel.peer.id);
      case 'reroute':
        if (isTransparent(tunnel)) this.rerouting = reconcile().catch((error: unknown) => logFailure(log, error));
        return controllers.rerouted.emit();
      case 'fell-back':
        return stats.fallbacks++;
      case 'verdict':
        stats.pathDecisions[action.isSlower ? 'slower' : 'kept']++;
        if (!action.isSlower) this.services.history.note(tunnel.peer, 'kept', `Kept the tunnel: ${action.reason}`);
        for (const listener of action.isSlower ? this.slowerListeners : []) listener(tunnel, action.reason);
        return log.info(
          `Traffic for ${tunnel.peer.name} ${action.isSlower ? 'goes by Tailscale' : 'stays in the tunnel'}: ${action.reason}`,
          this.logFieldsOf(tunnel),
        );
      case 'tear-down':
        return tasks.run(() => tearDown(this.services, tunnel, action.cause));
      case 'log':
        return log[action.level](action.message, this.logFieldsOf(tunnel));
    }
  }

  private logFieldsOf(tunnel: Tunnel): LogFields {
    return { ...fieldsOf(tunnel), reasonCode: this.services.controllers.of(tunnel).traffic.reason.code };
  }

  private async runTask(tunnel: Tunnel, type: Task): Promise<void> {
    const { controllers, log } = this.services;
    // An earlier action may have torn the tunnel down.
    if (!isEstablished(tunnel)) return;
    let outcome: { result: unknown } | { error: WirescaleError };
    try {
      outcome = { result: await this.performers[type](tunnel) };
    } catch (cause) {
      const error = toWirescaleError(cause);
      if (error.code === 'internal') logFailure(log, error);
      else log.debug(`${tunnel.interface}: ${type} failed: ${error.message}`);
      outcome = { error };
    }
    controllers.tell(tunnel, { type, ...outcome } as TaskEvent);
  }

  private async readTotals(tunnel: Tunnel): Promise<TaskResults['read-totals']> {
    const { controllers, devices, meter } = this.services;
    if (!controllers.of(tunnel).counters.isMetering) return { wire: await devices.sampler.totals(tunnel) };
    // A trial's leg begins only once the traffic has moved, which takes a slow host seconds.
    await this.rerouting;
    const [wire, { byNode }] = await Promise.all([devices.sampler.totals(tunnel), meter.read()]);
    const { sent = 0, received = 0 } = byNode.get(tunnel.peer.id) ?? {};
    return { wire, meter: { sent, received } };
  }

  private async releaseIdle(tunnel: Tunnel): Promise<boolean> {
    const { settings, stats, tasks, log } = this.services;
    const reason = `it had no traffic for ${formatDuration(settings()['idle-seconds'] * 1000)}`;
    const operation = ownOperation(log, tasks.signal, reportQuietly);
    if (!(await releaseTunnel(this.services, tunnel, { reason }, operation))) return false;
    stats.pathDecisions.idle++;
    return true;
  }

  private wakeBy(deadline: Deadline | undefined): void {
    if (!deadline || deadline.at >= this.wakeAt) return;
    clearTimeout(this.timer);
    this.wakeAt = deadline.at;
    const clockOffset = Date.now() - now();
    // Node's timers count whole milliseconds, and may fire up to one early.
    this.timer = setTimeout(() => this.wake(clockOffset), Math.ceil(deadline.at - now()) + 1).unref();
  }

  private wake(clockOffset: number): void {
    const { registry, controllers } = this.services;
    this.wakeAt = Number.POSITIVE_INFINITY;
    // The wall clock runs on while the machine is suspended, and the monotonic clock does not.
    if (Date.now() - now() - clockOffset > LIVENESS.suspendGapMs) this.onResume();
    for (const tunnel of registry.all()) {
      const deadline = controllers.of(tunnel).nextDeadline();
      if (deadline && deadline.at <= now()) controllers.tell(tunnel, { type: 'review' });
      else this.wakeBy(deadline);
    }
  }
}

function alreadyRecovered(tunnel: Tunnel): WirescaleError {
  return new WirescaleError('already-recovered', `${tunnel.interface} has recovered by itself meanwhile.`, {
    hint: 'There is nothing to do.',
  });
}
