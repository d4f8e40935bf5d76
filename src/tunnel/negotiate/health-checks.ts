import { createLocks, now } from '../../common/async.ts';
import { WirescaleError } from '../../common/errors.ts';
import type { Operation, Reporter } from '../../common/report.ts';
import type { Channel } from '../../protocol/channel.ts';
import { converse } from '../../protocol/channel.ts';
import type { Connection } from '../../protocol/connector.ts';
import type { MessageOf, RecoveryTask } from '../../protocol/messages.ts';
import { takenDown } from '../device/lifecycle.ts';
import { noSuchTunnel } from '../device/teardown.ts';
import type { Registry } from '../state/registry.ts';
import type { SavedTunnels } from '../state/saved-tunnels.ts';
import { isCommitted, isEstablished } from '../state/states.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { type Proven, proveAsCallee, proveAsCaller } from './key-proof.ts';
import { mayMoveToLan, moveToLan } from './move-to-lan.ts';
import { mayRenewKey, renewKey } from './renew-key.ts';
import type { RepairDependencies } from './repair.ts';
import { checkBothDirections, moveToNewPath } from './repair.ts';
import type { Upgrades } from './upgrades.ts';

/** Time for ten heartbeats, so that even 20% loss fails a check only once in ten million. */
const CHECK_MS = 400;
const MAX_ROUND_TRIP_MS = 5000;

/** `unchanged`: the path was neither checked nor moved. `crossed`: both hosts began a check at once, and the peer's goes first. */
export type CheckResult = 'works' | 'moved' | 'unchanged' | 'crossed';

/** With `repair`, the tunnel moves to a new path even if its present one works. */
export type CheckPurpose = 'check' | 'repair' | RecoveryTask;

export interface CheckListener {
  /** Both daemons have seen that the path is dead. Throwing here stops the repair. */
  onDead(tunnel: Tunnel): void;
  onWorking(tunnel: Tunnel): void;
}

/**
 * The conversation in which two daemons check a tunnel's path, and repair it if need be. One at a time for each
 * tunnel.
 */
export interface HealthChecks {
  /** Sets who learns the results, whichever host began the check. */
  listen(listener: CheckListener): void;
  initiate(tunnel: Tunnel, connection: Connection, purpose: CheckPurpose, operation: Operation): Promise<CheckResult>;
  respond(channel: Channel, message: MessageOf<'recover'>, report: Reporter): Promise<void>;
  /** Runs some other kind of repair, while no check runs. */
  runAlone(tunnel: Tunnel, repair: () => Promise<void>): Promise<void>;
  isUnderWay(tunnel: Tunnel): boolean;
  /** Resolves when the tunnel's checks so far have ended. */
  settled(tunnel: Tunnel): Promise<void>;
}

interface Dependencies extends RepairDependencies {
  readonly registry: Pick<Registry, 'byId' | 'onChange'>;
  readonly savedTunnels: Pick<SavedTunnels, 'get'>;
  readonly upgrades: Pick<Upgrades, 'settled'>;
}

interface Check {
  readonly channel: Channel;
  readonly leads: boolean;
  readonly force: boolean;
  readonly report: Reporter;
}

/** Proves that both hosts hold the tunnel's keys. Gives undefined if the checks crossed. */
type Prove = () => Promise<Proven | undefined>;

export function createHealthChecks({
  registry,
  savedTunnels,
  upgrades,
  network,
  lifecycle,
  devices,
}: Dependencies): HealthChecks {
  const locks = createLocks();
  const checks = new Map<Tunnel, Check>();
  let listener: CheckListener | undefined;
  registry.onChange(() => {
    for (const [tunnel, { channel }] of checks) if (!isEstablished(tunnel)) channel.fail(takenDown(tunnel));
  });

  async function checkAndRepair(
    tunnel: Tunnel,
    { channel, leads, force, report }: Check,
    prove: Prove,
  ): Promise<CheckResult> {
    const began = now();
    const proven = await prove();
    if (!proven) return 'crossed';
    const { secret, task, saysSent } = proven;
    // The proofs took a round trip, through the same queues that the heartbeats will meet.
    const windowMs = CHECK_MS + 2 * Math.min(now() - began, MAX_ROUND_TRIP_MS);
    const [parts, side] = [
      { network, lifecycle, devices },
      { secret, leads, report, saysSent },
    ];
    if (task === 'renew-key')
      return renewKey(lifecycle.usePresharedKeys, channel, tunnel, side).then(() => 'unchanged');
    if (task === 'find-lan' && !(await moveToLan(parts, channel, tunnel, side))) return 'unchanged';
    const works = !force && (await checkBothDirections(devices, channel, tunnel, { windowMs, saysSent }));
    if (!works) {
      if (!force) listener?.onDead(tunnel);
      await moveToNewPath(parts, channel, tunnel, side);
    }
    listener?.onWorking(tunnel);
    return works ? 'works' : 'moved';
  }

  async function run(tunnel: Tunnel, check: Check, prove: Prove): Promise<CheckResult> {
    checks.set(tunnel, check);
    try {
      return await locks.hold(tunnel.id, () => checkAndRepair(tunnel, check, prove));
    } finally {
      if (checks.get(tunnel) === check) checks.delete(tunnel);
    }
  }

  return {
    listen(next) {
      listener = next;
    },

    initiate: (tunnel, { wire, pair }, purpose, { id, report, signal }) =>
      converse(wire, pair, signal, async (channel) => {
        if (!isEstablished(tunnel)) throw takenDown(tunnel);
        if (checks.has(tunnel)) return 'crossed';
        const force = purpose === 'repair';
        const task = purpose === 'check' || purpose === 'repair' ? undefined : purpose;
        return run(tunnel, { channel, leads: true, force, report }, () =>
          proveAsCaller(channel, tunnel, { request: id, force, task }),
        );
      }),

    async respond(channel, opening, report) {
      const { tunnel: id, force, task } = opening;
      const { self, peer } = channel.pair;
      // The peer's "commit" may still be on its way.
      const known = registry.byId(id);
      if (known && !isCommitted(known)) await upgrades.settled(peer.id);
      const tunnel = registry.byId(id);
      if (tunnel?.peer.id !== peer.id || !isEstablished(tunnel)) throw noSuchTunnel(channel.pair, savedTunnels.get(id));
      const current = checks.get(tunnel);
      if (current?.leads && self.id < peer.id) return channel.send({ type: 'crossed' });
      // A peer that calls again has given up on its last call, even if that news has not reached us.
      current?.channel.fail(superseded());
      await run(tunnel, { channel, leads: false, force, report }, async () => {
        const isAgreed = task === 'renew-key' ? await mayRenewKey(devices, tunnel) : mayMoveToLan(tunnel);
        return proveAsCallee(channel, tunnel, opening, isAgreed ? task : undefined);
      });
    },

    async runAlone(tunnel, repair) {
      await locks.hold(tunnel.id, repair);
      listener?.onWorking(tunnel);
    },

    isUnderWay: (tunnel) => locks.isHeld(tunnel.id),
    settled: (tunnel) => locks.hold(tunnel.id, async () => undefined),
  };
}

function superseded(): WirescaleError {
  return new WirescaleError('busy', 'Another recovery of the tunnel took over.', {
    hint: '"wirescale status" shows how it went.',
    shareable: true,
  });
}
