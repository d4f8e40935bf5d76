// What the daemon does with a call from a peer, once peer-server.ts has found out who is calling.
import type { Socket } from 'node:net';
import { CALLS } from '../common/durations.ts';
import { toWirescaleError } from '../common/errors.ts';
import { fieldsOf, type Log, logFailure, type Reporter, reportQuietly, reportTo } from '../common/report.ts';
import { type Channel, type Connection, converse } from '../protocol/channel.ts';
import type { MessageOf } from '../protocol/messages.ts';
import type { Purpose } from '../protocol/wire.ts';
import { answerDown } from '../tunnel/negotiate/down.ts';
import { answerRelease } from '../tunnel/negotiate/release.ts';
import { answerTestCall, isTestCall } from '../tunnel/negotiate/test-call.ts';
import type { Daemon } from './daemon.ts';

/** A peer that the ACLs keep from calling can have this host call it about a tunnel that exists, but not for a new one. */
const OPENINGS = {
  talk: ['offer', 'recover', 'down', 'release', 'trial', 'measure', 'bench'],
  callback: ['recover', 'down', 'release'],
} as const;

type Opening = MessageOf<(typeof OPENINGS.talk)[number]>;

export function onCall(daemon: Daemon, connection: Connection, purpose: Purpose): void {
  const { controlConnections, connector, tasks } = daemon;
  const { wire, pair } = connection;
  if (purpose === 'line') controlConnections.accept(wire, pair);
  else if (purpose === 'callback') connector.calledBack(wire, pair);
  else {
    controlConnections.refresh(pair.peer.id);
    tasks.run(() => answerCall(daemon, connection, purpose));
  }
}

/** True if the connection is a test or part of a measurement. Those pass the gate whatever the ACLs say, so they must never reach the peer protocol. */
export function takeConnection(daemon: Daemon, socket: Socket, address: string): boolean {
  if (daemon.follower.takeConnection(socket, address)) return true;
  if (!isTestCall(socket)) return false;
  daemon.tasks.run(() => answerTestCall(daemon, socket, address));
  return true;
}

/** Serves one conversation that a peer leads. Its first message says what it is about. */
export async function answerCall(
  daemon: Daemon,
  { wire, pair }: Connection,
  purpose: keyof typeof OPENINGS,
): Promise<void> {
  const { peerLogs, tasks } = daemon;
  // A peer in a hurry calls several times at once, and uses the first call that gets through. The others are no failures.
  let failureLog: Log | undefined;
  try {
    await converse(wire, pair, tasks.signal, async (channel) => {
      const opening = await channel.expectWithin(CALLS.openingMs, ...OPENINGS[purpose]);
      const log = peerLogs.of(pair.peer).child({ request: opening.request });
      const once = peerLogs.withoutRepeats(pair.peer).child({ request: opening.request });
      const isRepeated = opening.type === 'offer' && isUnattended(daemon, opening);
      // If maintenance fails that nobody asked for, the tunnel's controller reports what that means for the traffic.
      const isMaintenance = opening.type === 'recover' && !opening.force;
      const isQuery = opening.type === 'trial' && opening.isQuery;
      failureLog = isMaintenance || isQuery ? undefined : isRepeated ? once : log;
      await serve(daemon, channel, opening, log, isRepeated ? reportQuietly(once) : reportTo(log));
    });
  } catch (error) {
    const { code, message } = toWirescaleError(error);
    if (failureLog && code !== 'busy') logFailure(failureLog, error);
    else daemon.log.debug(message);
  }
}

async function serve(daemon: Daemon, channel: Channel, opening: Opening, log: Log, report: Reporter): Promise<void> {
  const { manager, onDemand, doctor, follower, bench, peerLogs } = daemon;
  switch (opening.type) {
    case 'offer': {
      report.step(`${channel.pair.peer.name} asks for a tunnel`);
      const tunnel = await manager.upgrades.respond(channel, opening, report);
      if (!tunnel) return;
      peerLogs.forgetRepeats(channel.pair.peer);
      return log.info(`${tunnel.interface} is up`, fieldsOf(tunnel));
    }
    case 'recover':
      return manager.maintenance.respond(channel, opening, report);
    case 'down':
      return answerDown(daemon, channel, opening, report);
    case 'release': {
      const tunnel = answerRelease(daemon, channel, opening.tunnel);
      return tunnel && opening.isSlower ? onDemand.onFoundSlower(tunnel, opening.reason) : undefined;
    }
    case 'trial':
      return doctor.answerTrial(channel, opening);
    case 'measure':
      return follower.serve(channel, opening.tunnel, report);
    case 'bench':
      return bench.serveIperf3(channel, opening.tunnel, report);
  }
}

/** The peer's daemon makes this offer by itself: for `auto` or `on-demand`, or to make a tunnel again. */
function isUnattended({ registry, savedTunnels }: Daemon, { isAutomatic, tunnel }: MessageOf<'offer'>): boolean {
  return isAutomatic || (registry.byId(tunnel) ?? savedTunnels.get(tunnel)) !== undefined;
}
