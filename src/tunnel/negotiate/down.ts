// Both sides of taking a tunnel down.

import { CALLS } from '../../common/durations.ts';
import { toWirescaleError, WirescaleError } from '../../common/errors.ts';
import type { Operation, Reporter } from '../../common/report.ts';
import { printable } from '../../common/text.ts';
import { type Channel, converse } from '../../protocol/channel.ts';
import type { MessageOf } from '../../protocol/messages.ts';
import { noteTakenDown, tearDown } from '../lifecycle/teardown.ts';
import type { Services } from '../services.ts';
import type { SavedTunnel } from '../state/records.ts';
import { isCommitted, isDeliberate, type TeardownCause } from '../state/states.ts';
import type { Tunnel } from '../state/tunnel.ts';

export const BY_COMMAND: TeardownCause = { kind: 'final', reason: 'it was taken down here' };
export const AT_SHUTDOWN: TeardownCause = { kind: 'suspended', reason: 'it was suspended here, as at shutdown' };

/** `toldReason` is for the peer's `status`. */
export async function takeDown(
  services: Services,
  target: Tunnel | SavedTunnel,
  cause: TeardownCause,
  operation: Operation,
  toldReason?: string,
): Promise<void> {
  const { report } = operation;
  const tellPeer = async (): Promise<void> =>
    target.legacy
      ? report.warn(
          `The Python original cannot be told. Run "wirescale down ${target.remoteInterface}" on ${target.peer.name} too.`,
        )
      : notifyPeer(services, target, cause.kind === 'final', operation, toldReason).catch((error: unknown) =>
          report.warn(`${toWirescaleError(error).message} Its end goes when it next hears from this host.`),
        );
  const tunnel = await awaitNegotiation(services, target, cause, report);
  if (!tunnel) return tellPeer();
  // The peer's PreDown hooks, like ours, get to run while the tunnel still works.
  const [failure] = await tearDown(services, tunnel, cause, report, tellPeer);
  if (!failure) return;
  throw new WirescaleError(failure.code, `${tunnel.interface} is down, but not cleanly: ${failure.message}`, {
    hint: 'Check by hand what that step should have undone.',
  });
}

/** Throws unless the peer has removed its end. */
export async function notifyPeer(
  services: Services,
  target: Tunnel | SavedTunnel,
  final: boolean,
  { id, report, signal }: Operation,
  reason?: string,
): Promise<void> {
  const { wire, pair } = await services.connector.connect(target.peer, signal, CALLS.connectToRemoveMs);
  await converse(wire, pair, signal, (channel) => {
    channel.send({ type: 'down', request: id, tunnel: target.id, final, reason });
    // The peer answers only after its Down hooks. If it has vanished instead, the connection's pings show that.
    return channel.expectWithin(CALLS.conversationMs, 'gone');
  });
  if (final) await noteTakenDown(services, target, { kind: 'agreed', reason: BY_COMMAND.reason }, report);
  report.step(`${target.peer.name} has removed its end`);
}

export async function answerDown(
  services: Services,
  channel: Channel,
  message: MessageOf<'down'>,
  report: Reporter,
): Promise<void> {
  const { peer } = channel.pair;
  const target = services.registry.byId(message.tunnel) ?? services.savedTunnels.get(message.tunnel);
  if (target?.peer.id === peer.id) {
    const why = message.reason ? `: ${printable(message.reason, 400)}` : '';
    const cause: TeardownCause = message.final
      ? { kind: 'agreed', reason: `${peer.name} took it down${why}` }
      : { kind: 'lost', reason: `${peer.name} suspended it${why}` };
    const tunnel = await awaitNegotiation(services, target, cause, report);
    // If our end is closing already, do not wait for it: it may itself be waiting for the peer's "gone".
    if (tunnel && tunnel.state.name !== 'closing') await tearDown(services, tunnel, cause, report);
    else if (message.final) await noteTakenDown(services, target, cause, report);
  }
  channel.send({ type: 'gone' });
}

/** Waits for any attempt to make the tunnel. A deliberate `down` is saved first, so that no further attempt begins. */
async function awaitNegotiation(
  services: Services,
  target: Tunnel | SavedTunnel,
  cause: TeardownCause,
  report: Reporter,
): Promise<Tunnel | undefined> {
  const { registry, negotiations } = services;
  const tunnel = registry.byId(target.id);
  if (!tunnel || !isCommitted(tunnel)) {
    if (isDeliberate(cause)) await noteTakenDown(services, target, cause, report);
    await negotiations.settled(target.peer.id);
  }
  return registry.byId(target.id);
}
