import { once } from 'node:events';
import { createServer, type Server, type Socket } from 'node:net';
import { parseAddress } from '../../common/address.ts';
import { abortable, within } from '../../common/async.ts';
import { CALLS, MEASURING } from '../../common/durations.ts';
import { messageOf, WirescaleError } from '../../common/errors.ts';
import { orLog, type Reporter } from '../../common/report.ts';
import type { Channel } from '../../protocol/channel.ts';
import { MAX_RUN_SECONDS } from '../../protocol/limits.ts';
import { type MessageOf, PATHS } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import { Stream } from '../../protocol/streams.ts';
import { CONTROL_PORT, MEASURING_PORTS } from '../../routing/numbers.ts';
import type { Services } from '../services.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { addressesOn } from './addresses.ts';
import { answerEchoes, runLoad } from './load.ts';
import type { MeasuringLock } from './lock.ts';

/** Answers a peer that measures. It sends and takes load only when asked in that conversation, for the time agreed. */
export interface MeasuringFollower {
  serve(channel: Channel, tunnelId: string, report: Reporter): Promise<void>;
  /** True if the connection belongs to the measurement under way. */
  takeConnection(socket: Socket, address: string): boolean;
}

interface Session {
  readonly callers: readonly string[];
  readonly echoes: Stream[];
  onLoad?: (stream: Stream) => void;
}

export function createMeasuringFollower({ meter, log }: Services, lock: MeasuringLock): MeasuringFollower {
  let session: Session | undefined;

  function takeConnection(socket: Socket, address: string): boolean {
    const { remotePort = 0 } = socket;
    const isFor = (use: 'echo' | 'load'): boolean =>
      PATHS.map((path) => MEASURING_PORTS[path][use]).some(
        ([first, last]) => remotePort >= first && remotePort <= last,
      );
    if (!session?.callers.includes(address) || !(isFor('echo') || isFor('load'))) return false;
    const { echoes, onLoad } = session;
    if (isFor('load') && onLoad) {
      session.onLoad = undefined;
      onLoad(new Stream(socket));
    } else if (isFor('echo') && echoes.length < PATHS.length) {
      const stream = new Stream(socket);
      echoes.push(stream);
      answerEchoes(stream);
    } else socket.destroy();
    return true;
  }

  async function carryLoad(channel: Channel, current: Session, { load, ms }: MessageOf<'load'>): Promise<void> {
    const { pair, signal } = channel;
    lock.charge(pair, ms / 1000);
    const called = new Promise<Stream>((resolve) => {
      current.onLoad = resolve;
    });
    channel.send({ type: 'serving' });
    const stream = await abortable(within(2 * MEASURING.connectMs, called), signal);
    if (!stream) throw channel.violation('it did not call for the load that it asked for');
    const otherBytes = (): Promise<number> => meter.receivedFrom(pair.peer.id);
    try {
      const role = { sends: load !== 'send', receives: load !== 'receive', ms, otherBytes };
      channel.send({ type: 'loaded', observation: await runLoad(stream, role, signal) });
      setTimeout(() => stream.close(), MEASURING.lingerMs).unref();
    } catch (error) {
      stream.close();
      throw error instanceof WirescaleError
        ? error
        : shareableError('bench-failed', `A run of load failed: ${messageOf(error)}.`, 'Try again.');
    }
  }

  /** The daemon listens on the tailnet's addresses anyway, but a configured tunnel has one of its own. */
  async function listenInside(channel: Channel, tunnel: Tunnel): Promise<Server | undefined> {
    if (tunnel.kind !== 'configured') return undefined;
    const server = createServer(
      (socket) => takeConnection(socket, parseAddress(socket.remoteAddress ?? '') ?? '') || socket.destroy(),
    );
    await once(server.listen(CONTROL_PORT, addressesOn('tunnel', tunnel, channel.pair).from), 'listening');
    return server.on('error', orLog(log, 'take a connection inside the tunnel'));
  }

  async function follow(channel: Channel, tunnel: Tunnel): Promise<void> {
    const server = await listenInside(channel, tunnel);
    const current: Session = { callers: [...channel.pair.peer.addresses, ...tunnel.theirs.addresses], echoes: [] };
    session = current;
    try {
      channel.send({ type: 'serving' });
      for (;;) {
        const order = await channel.expectWithin(MAX_RUN_SECONDS * 1000 + CALLS.replyMs, 'serve', 'load', 'done');
        if (order.type === 'done') return;
        if (order.type === 'load') await carryLoad(channel, current, order);
        else await lock.route(tunnel, order.via).then(() => channel.send({ type: 'serving' }));
      }
    } finally {
      session = undefined;
      server?.close();
      for (const stream of current.echoes) stream.close();
    }
  }

  return {
    takeConnection,
    serve: (channel, tunnelId, report) =>
      lock.follow(channel, tunnelId, (tunnel) => {
        report.step(`${channel.pair.peer.name} is measuring its tunnel to this host`);
        return follow(channel, tunnel);
      }),
  };
}
