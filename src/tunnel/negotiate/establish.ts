import { within } from '../../common/async.ts';
import { WirescaleError } from '../../common/errors.ts';
import type { Key } from '../../common/keys.ts';
import type { Reporter } from '../../common/report.ts';
import type { Tasks } from '../../common/tasks.ts';
import type { Channel } from '../../protocol/channel.ts';
import { CONVERSATION_TIMEOUT_MS } from '../../protocol/limits.ts';
import type { TunnelParameters } from '../../protocol/messages.ts';
import type { Peer } from '../../tailnet/identity.ts';
import type { Network } from '../../traversal/network.ts';
import type { Path } from '../../traversal/path.ts';
import { punch } from '../../traversal/punch.ts';
import type { Takeovers } from '../../traversal/takeover.ts';
import { brokenByHooks } from '../device/after-hooks.ts';
import { mtuFor } from '../device/devices.ts';
import type { Lifecycle } from '../device/lifecycle.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { presharedKeyFor } from './parameters.ts';
import type { PendingTunnel } from './pending.ts';
import { newTunnel } from './pending.ts';
import { takeOverInstead } from './takeover.ts';

const REMIND_EVERY_MS = 250;
const PONG_TIMEOUT_MS = 3000;

/** What both sides know once offer and answer have been accepted. */
export interface Agreement {
  readonly tunnelId: string;
  readonly secret: Key;
  readonly postQuantumKey: Key | undefined;
  readonly role: Tunnel['role'];
  readonly pending: PendingTunnel;
  readonly theirs: TunnelParameters;
}

interface AloneContext {
  readonly peer: Peer;
  readonly report: Reporter;
  readonly signal: AbortSignal;
}

/** Each method either gives a working tunnel, or leaves this host as it was. */
export interface Establisher {
  /** Finds a path and builds the tunnel, in step with the peer. */
  establish(channel: Channel, agreement: Agreement, report: Reporter): Promise<Tunnel>;
  /**
   * Builds on a path that is taken over from tailscaled. That cuts the hosts off from each other, and the user too if the
   * command came over the tailnet. So each host goes on by itself, and learns of the other's failure from its silence.
   */
  buildAlone(tunnel: Tunnel, path: Path, context: AloneContext): Promise<Tunnel>;
}

interface Dependencies {
  readonly network: Network;
  readonly lifecycle: Lifecycle;
  readonly takeovers: Takeovers;
  readonly tasks: Pick<Tasks, 'signal'>;
}

export function createEstablisher({ network, lifecycle, takeovers, tasks }: Dependencies): Establisher {
  async function establish(channel: Channel, agreement: Agreement, report: Reporter): Promise<Tunnel> {
    const { tunnelId: id, secret, postQuantumKey, role, pending, theirs } = agreement;
    const { peer } = channel.pair;
    const { ListenPort: fixedPort, Endpoint: fixedEndpoint } = pending.settings;
    const tunnelOn = (path: Path): Tunnel =>
      newTunnel(pending, {
        id,
        role,
        peer,
        theirs,
        path,
        presharedKey: presharedKeyFor(pending.settings, secret),
        postQuantumKey,
      });

    const path = await punch(network, {
      channel,
      secret,
      leads: role === 'initiator',
      fixedPort,
      fixedEndpoint,
      report,
    }).catch((error: unknown) => {
      const isFinal = pending.kind === 'transparent' || channel.signal.aborted;
      if (error instanceof WirescaleError && error.code === 'no-direct-path' && !isFinal) return error;
      throw error;
    });
    if (path instanceof WirescaleError) {
      return takeOverInstead(takeovers, channel, path, report, (taken) =>
        buildAlone(tunnelOn(taken), taken, { peer, report, signal: channel.signal }),
      );
    }
    const tunnel = tunnelOn(path);
    try {
      await buildInStep(channel, tunnel, path, report);
      return tunnel;
    } catch (error) {
      channel.fail(error);
      await undo(tunnel, path, report);
      throw error;
    }
  }

  async function buildInStep(channel: Channel, tunnel: Tunnel, path: Path, report: Reporter): Promise<void> {
    const { signal } = channel;
    const leads = tunnel.role === 'initiator';
    await lifecycle.link(tunnel, path, report, signal);
    // A lost handshake costs a second or more, so only the initiator starts one, once the responder
    // listens. There are no routes yet, so no traffic can start another.
    await awaitBothListening(lifecycle, channel, tunnel);
    await lifecycle.awaitHandshake(tunnel, leads, report, signal);

    await lifecycle.route(tunnel);
    // A PostUp hook may count on reaching the other end.
    channel.send({ type: 'routed' });
    const routed = channel.expectWithin(CONVERSATION_TIMEOUT_MS, 'routed');
    // The peer's WireGuard counts a handshake only once a packet follows it, and ours does not repeat that packet.
    while (!(await within(REMIND_EVERY_MS, routed))) if (leads) await lifecycle.sendKeepalive(tunnel);
    await lifecycle.postUp(tunnel, report, signal);
    if (tunnel.settings.PostUp.length > 0 && !(await channel.answersWithin(PONG_TIMEOUT_MS))) {
      signal.throwIfAborted();
      report.warn(
        `The tailnet does not reach ${tunnel.peer.name} since the PostUp hooks ran, so this tunnel cannot recover if its path dies. ` +
          'If a hook is a kill switch, remove it: "wirescale exit-node" has one that spares the tailnet, and a /0 in AllowedIPs turns it on.',
      );
    }
    await commit(channel, tunnel);
  }

  /** The responder finishes first but stays ready to undo its end, so the initiator's success holds for both hosts. */
  async function commit(channel: Channel, tunnel: Tunnel): Promise<void> {
    const { signal, pair } = channel;
    const ranHooks = tunnel.settings.PostUp.length > 0;
    // A hook on either host may have cut the tailnet. A handshake then shows that the peer has kept its end.
    async function unlessTunnelWorks(error: unknown): Promise<undefined> {
      if (!channel.fellSilent() || !(await lifecycle.forceHandshake(tunnel, tasks.signal))) throw error;
    }

    if (tunnel.role === 'responder') {
      await lifecycle.complete(tunnel, pair.peer);
      channel.send({ type: 'done', ranHooks });
      await channel.expectWithin(CONVERSATION_TIMEOUT_MS, 'commit').catch(unlessTunnelWorks);
      return lifecycle.commit(tunnel);
    }
    const done = await channel.expectWithin(CONVERSATION_TIMEOUT_MS, 'done').catch(unlessTunnelWorks);
    if (done && (ranHooks || done.ranHooks)) {
      const works = await lifecycle
        .forceHandshake(tunnel, signal)
        .catch((error: unknown) => unlessTunnelWorks(error).then(() => true));
      if (!works) throw brokenByHooks(tunnel);
    }
    await lifecycle.complete(tunnel, pair.peer);
    if (!channel.fellSilent()) signal.throwIfAborted();
    channel.send({ type: 'commit' });
  }

  async function buildAlone(tunnel: Tunnel, path: Path, { peer, report, signal }: AloneContext): Promise<Tunnel> {
    try {
      await lifecycle.link(tunnel, path, report, signal);
      await lifecycle.awaitHandshake(
        tunnel,
        tunnel.role === 'initiator' || tunnel.legacy !== null,
        report,
        tasks.signal,
      );
      await lifecycle.route(tunnel);
      await lifecycle.postUp(tunnel, report, tasks.signal);
      await lifecycle.complete(tunnel, peer);
      await lifecycle.commit(tunnel);
      return tunnel;
    } catch (error) {
      await undo(tunnel, path, report);
      throw error;
    }
  }

  async function undo(tunnel: Tunnel, path: Path, report: Reporter): Promise<void> {
    await path.release();
    await lifecycle.remove(tunnel, report);
    await network.tidy();
  }

  return { establish, buildAlone };
}

/** Tells the peer that WireGuard has its port, waits for the same from it, and takes the lower of the two MTUs. */
export async function awaitBothListening(
  lifecycle: Pick<Lifecycle, 'agreeOnMtu'>,
  channel: Channel,
  tunnel: Tunnel,
): Promise<void> {
  channel.send({ type: 'listening', mtu: mtuFor(tunnel) });
  await lifecycle.agreeOnMtu(tunnel, (await channel.expectWithin(CONVERSATION_TIMEOUT_MS, 'listening')).mtu);
}
