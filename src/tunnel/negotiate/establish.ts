import { within } from '../../common/async.ts';
import { CALLS } from '../../common/durations.ts';
import { WirescaleError } from '../../common/errors.ts';
import type { Key } from '../../common/keys.ts';
import { type Progress, type Reporter, reportAbout } from '../../common/report.ts';
import type { Channel } from '../../protocol/channel.ts';
import type { TunnelParameters } from '../../protocol/messages.ts';
import type { Peer } from '../../tailnet/identity.ts';
import type { Path } from '../../traversal/path.ts';
import { punch } from '../../traversal/punch.ts';
import { mtuFor } from '../device/devices.ts';
import { brokenByHooks, forceHandshake } from '../lifecycle/after-hooks.ts';
import { addRouting, agreeOnMtu, awaitHandshake, completeEnd, makeLink, runPostUp } from '../lifecycle/steps.ts';
import { removeLink } from '../lifecycle/teardown.ts';
import type { Services } from '../services.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';
import { takeOverInstead } from './last-resort.ts';
import { presharedKeyFor } from './parameters.ts';
import { newTunnel, type PendingTunnel } from './pending.ts';

/** What both sides know once offer and answer have been accepted. */
export interface Agreement {
  readonly tunnelId: string;
  readonly secret: Key;
  readonly postQuantumKey: Key | undefined;
  readonly role: Tunnel['role'];
  readonly pending: PendingTunnel;
  readonly theirs: TunnelParameters;
}

/** Finds a path and builds the tunnel, in step with the peer. If that fails, it leaves this host as it was. */
export async function establish(
  services: Services,
  channel: Channel,
  { tunnelId: id, secret, pending, ...agreed }: Agreement,
  reporter: Reporter,
): Promise<Tunnel> {
  const report = reportAbout(reporter, { tunnel: pending.interface });
  const { signal } = channel;
  const { peer } = channel.pair;
  const { ListenPort: fixedPort, Endpoint: fixedEndpoint, FwMark: fwMark } = pending.settings;
  const presharedKey = presharedKeyFor(pending.settings, secret);
  const tunnelOn = (path: Path): Tunnel => newTunnel(pending, { ...agreed, id, peer, path, presharedKey });

  let path: Path;
  try {
    const leads = agreed.role === 'initiator';
    path = await punch(services.network, { channel, secret, leads, fixedPort, fixedEndpoint, fwMark, report });
  } catch (error) {
    const hasNoPath = error instanceof WirescaleError && error.code === 'no-direct-path';
    if (!hasNoPath || isTransparent(pending) || signal.aborted) throw error;
    return takeOverInstead(services.takeovers, channel, error, report, (taken) =>
      buildAlone(services, tunnelOn(taken), taken, peer, { report, signal }),
    );
  }
  const tunnel = tunnelOn(path);
  try {
    await buildInStep(services, channel, tunnel, path, report);
    await commit(services, channel, tunnel);
    return tunnel;
  } catch (error) {
    channel.fail(error);
    await undo(services, tunnel, path, report);
    throw error;
  }
}

async function buildInStep(
  services: Services,
  channel: Channel,
  tunnel: Tunnel,
  path: Path,
  report: Reporter,
): Promise<void> {
  const progress = { report, signal: channel.signal };
  const leads = tunnel.role === 'initiator';
  await makeLink(services, tunnel, path, progress);
  // A lost handshake costs a second or more, so only the initiator starts one, once the responder listens. There are no
  // routes yet, so no traffic can start another.
  await awaitBothListening(services, channel, tunnel);
  await awaitHandshake(services, tunnel, leads, progress);

  await addRouting(services, tunnel);
  // A PostUp hook may count on reaching the other end, so both hosts have their routes before any runs.
  channel.send({ type: 'routed' });
  const routed = channel.expectWithin(CALLS.conversationMs, 'routed');
  // The responder's WireGuard counts a handshake only once a packet follows it, and ours would not repeat that packet.
  while (!(await within(CALLS.confirmHandshakeMs, routed))) if (leads) await services.devices.sendKeepalive(tunnel);
  await runPostUp(services, tunnel, progress);
  if (tunnel.settings.PostUp.length > 0 && !(await channel.answersWithin(CALLS.pongAfterHooksMs))) {
    channel.signal.throwIfAborted();
    report.warn(
      `The tailnet does not reach ${tunnel.peer.name} since the PostUp hooks ran, so this tunnel cannot recover if its path dies. ` +
        'If a hook is a kill switch, remove it: "wirescale exit-node" has one that spares the tailnet, and a /0 in AllowedIPs turns it on.',
    );
  }
}

/** The responder finishes first but stays ready to undo its end, so the initiator's success is true of both hosts. */
async function commit(services: Services, channel: Channel, tunnel: Tunnel): Promise<void> {
  const { registry, devices, tasks } = services;
  const { signal, pair } = channel;
  const ranHooks = tunnel.settings.PostUp.length > 0;
  // A hook on either host may have cut the tailnet. A handshake then shows that the peer has kept its end.
  async function unlessTunnelWorks(error: unknown): Promise<undefined> {
    if (!channel.fellSilent() || !(await forceHandshake(devices, tunnel, tasks.signal))) throw error;
  }

  if (tunnel.role === 'responder') {
    await completeEnd(services, tunnel, pair.peer);
    channel.send({ type: 'done', ranHooks });
    await channel.expectWithin(CALLS.conversationMs, 'commit').catch(unlessTunnelWorks);
    return registry.dispatch(tunnel, { type: 'commit' });
  }
  const done = await channel.expectWithin(CALLS.conversationMs, 'done').catch(unlessTunnelWorks);
  if (done && (ranHooks || done.ranHooks)) {
    const works = await forceHandshake(devices, tunnel, signal).catch((error: unknown) =>
      unlessTunnelWorks(error).then(() => true),
    );
    if (!works) throw brokenByHooks(tunnel);
  }
  await completeEnd(services, tunnel, pair.peer);
  if (!channel.fellSilent()) signal.throwIfAborted();
  channel.send({ type: 'commit' });
}

/**
 * Builds on a path that is taken over from tailscaled. That cuts the hosts off from each other, and the user too if the
 * command came over the tailnet. So each host goes on by itself, and learns of the other's failure from its silence.
 */
export async function buildAlone(
  services: Services,
  tunnel: Tunnel,
  path: Path,
  peer: Peer,
  progress: Progress,
): Promise<Tunnel> {
  const afterTheCut = { ...progress, signal: services.tasks.signal };
  try {
    await makeLink(services, tunnel, path, progress);
    await awaitHandshake(services, tunnel, tunnel.role === 'initiator' || tunnel.legacy !== null, afterTheCut);
    await addRouting(services, tunnel);
    await runPostUp(services, tunnel, afterTheCut);
    await completeEnd(services, tunnel, peer);
    await services.registry.dispatch(tunnel, { type: 'commit' });
    return tunnel;
  } catch (error) {
    await undo(services, tunnel, path, progress.report);
    throw error;
  }
}

async function undo(services: Services, tunnel: Tunnel, path: Path, report: Reporter): Promise<void> {
  await path.release();
  await removeLink(services, tunnel, report);
  await services.network.tidy();
}

/** Tells the peer that WireGuard has its port, waits for the same from it, and takes the lower of the two MTUs. */
export async function awaitBothListening(services: Services, channel: Channel, tunnel: Tunnel): Promise<void> {
  channel.send({ type: 'listening', mtu: mtuFor(tunnel) });
  await agreeOnMtu(services, tunnel, (await channel.expectWithin(CALLS.conversationMs, 'listening')).mtu);
}
