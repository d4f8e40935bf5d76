import { createLocks, now } from '../../common/async.ts';
import { PATH_CHECK } from '../../common/durations.ts';
import { type Operation, orLog, type Reporter, reportQuietly } from '../../common/report.ts';
import { capabilitiesOf } from '../../protocol/capabilities.ts';
import { type Channel, converse } from '../../protocol/channel.ts';
import type { MessageOf, RecoveryTask } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import { takenDown } from '../lifecycle/steps.ts';
import { noSuchTunnel } from '../lifecycle/teardown.ts';
import type { Services } from '../services.ts';
import { isCommitted, isEstablished } from '../state/states.ts';
import { mayMoveToLan, type Tunnel } from '../state/tunnel.ts';
import { type Proven, proveAsCallee, proveAsCaller } from './key-proof.ts';
import { moveToLan } from './move-to-lan.ts';
import { mayRenewKey, renewKey } from './renew-key.ts';
import { checkBothDirections, moveToNewPath } from './repair.ts';

/** With `repair`, the tunnel moves to a new path even if its present one works. */
export type MaintenancePurpose = 'check' | 'repair' | RecoveryTask;

interface Conversation {
  readonly channel: Channel;
  readonly leads: boolean;
  readonly force: boolean;
  readonly report: Reporter;
}

/**
 * The conversations that begin with `recover`: checking a tunnel's path, repairing it, moving it onto the LAN and
 * renewing its key. A tunnel has one at a time, and its controller learns the findings whichever host began it.
 */
export class Maintenance {
  private readonly locks = createLocks();
  private readonly conversations = new Map<Tunnel, Conversation>();

  constructor(private readonly services: Services) {
    services.registry.onChange(() => {
      for (const [tunnel, { channel }] of this.conversations)
        if (!isEstablished(tunnel)) channel.fail(takenDown(tunnel));
    });
  }

  /** Resolves to false if a conversation that the peer began went first. */
  async initiate(tunnel: Tunnel, purpose: MaintenancePurpose, { id, report, signal }: Operation): Promise<boolean> {
    const { wire, pair } = await this.services.connector.connect(tunnel.peer, signal);
    return converse(wire, pair, signal, async (channel) => {
      if (!isEstablished(tunnel)) throw takenDown(tunnel);
      if (this.conversations.has(tunnel)) return false;
      const force = purpose === 'repair';
      const task = purpose === 'check' || force ? undefined : purpose;
      return this.run(tunnel, { channel, leads: true, force, report }, () =>
        proveAsCaller(channel, tunnel, { request: id, force, task }),
      );
    });
  }

  async respond(channel: Channel, opening: MessageOf<'recover'>, report: Reporter): Promise<void> {
    const { registry, savedTunnels, negotiations } = this.services;
    const { tunnel: id, force, task } = opening;
    const { self, peer } = channel.pair;
    // The peer's "commit" may still be on its way.
    const known = registry.byId(id);
    if (known && !isCommitted(known)) await negotiations.settled(peer.id);
    const tunnel = registry.byId(id);
    if (tunnel?.peer.id !== peer.id || !isEstablished(tunnel)) throw noSuchTunnel(channel.pair, savedTunnels.get(id));
    const current = this.conversations.get(tunnel);
    if (current?.leads && self.id < peer.id) return channel.send({ type: 'crossed' });
    // A peer that calls again has given up on its last call, even if that news has not reached this host.
    current?.channel.fail(
      shareableError('busy', 'Another recovery of the tunnel took over.', '"wirescale status" shows how it went.'),
    );
    await this.run(tunnel, { channel, leads: false, force, report }, async () => {
      const isAgreed = task === 'renew-key' ? await mayRenewKey(this.services, tunnel) : mayMoveToLan(tunnel);
      return proveAsCallee(channel, tunnel, opening, isAgreed ? task : undefined);
    });
  }

  /** Runs the task once the tunnel's earlier conversations have ended, and keeps others waiting meanwhile. */
  exclusively<T>(tunnel: Tunnel, task: () => Promise<T>): Promise<T> {
    const tell = (isUnderWay: boolean): void =>
      this.services.controllers.tell(tunnel, { type: 'maintenance', isUnderWay });
    return this.locks.hold(tunnel.id, () => {
      tell(true);
      return task().finally(() => tell(false));
    });
  }

  settled(tunnel: Tunnel): Promise<unknown> {
    return this.locks.settled(tunnel.id);
  }

  /** `prove` shows that both hosts have the tunnel's keys, and gives undefined if the peer's conversation goes first. */
  private async run(
    tunnel: Tunnel,
    conversation: Conversation,
    prove: () => Promise<Proven | undefined>,
  ): Promise<boolean> {
    this.conversations.set(tunnel, conversation);
    try {
      return await this.exclusively(tunnel, async () => {
        const began = now();
        const proven = await prove();
        if (proven) await this.carryOut(tunnel, conversation, proven, now() - began);
        return proven !== undefined;
      });
    } finally {
      if (this.conversations.get(tunnel) === conversation) this.conversations.delete(tunnel);
    }
  }

  private async carryOut(
    tunnel: Tunnel,
    { channel, leads, force, report }: Conversation,
    { secret, task, capabilities }: Proven,
    roundTripMs: number,
  ): Promise<void> {
    const { services } = this;
    const { registry, controllers, devices, log } = services;
    // The peer's daemon may have been replaced by another version since the tunnel was made.
    if (String(capabilities) !== String(capabilitiesOf(tunnel.theirs))) {
      const theirs = { ...tunnel.theirs, capabilities };
      await registry.update(tunnel, { theirs }).catch(orLog(log, "save the peer's capabilities"));
    }
    const side = { channel, secret, leads, report };
    if (task === 'renew-key') return renewKey(services, tunnel, side);
    if (task === 'find-lan' && !(await moveToLan(services, tunnel, side))) return;
    // The proofs took a round trip, through the same queues that the heartbeats will meet.
    const windowMs = PATH_CHECK.windowMs + 2 * Math.min(roundTripMs, PATH_CHECK.longestRoundTripMs);
    if (force) await moveToNewPath(services, tunnel, side);
    else if (!(await checkBothDirections(devices, channel, tunnel, windowMs))) {
      controllers.tell(tunnel, { type: 'path-checked', works: false });
      // The controller may have given the tunnel up at once.
      channel.signal.throwIfAborted();
      await moveToNewPath(services, tunnel, { ...side, report: reportQuietly(log) });
    }
    controllers.tell(tunnel, { type: 'path-checked', works: true });
  }
}
