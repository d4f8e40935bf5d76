import { sleep } from '../../common/async.ts';
import { MEASURING } from '../../common/durations.ts';
import { messageOf, WirescaleError } from '../../common/errors.ts';
import type { Operation } from '../../common/report.ts';
import type { Channel } from '../../protocol/channel.ts';
import { type Load, type Observation, PATHS, type PathName } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import { openStream, type Stream } from '../../protocol/streams.ts';
import { CONTROL_PORT, MEASURING_PORTS } from '../../routing/numbers.ts';
import type { Services } from '../services.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { addressesOn } from './addresses.ts';
import { type Echoing, runLoad, timeEchoes } from './load.ts';
import type { MeasuringLock } from './lock.ts';

export interface LoadResult {
  readonly here: Observation;
  readonly peer: Observation;
}

/** What the leader of a measurement can do. */
export interface Measurement {
  /** Moves the pair's other traffic to that path, on both hosts. */
  moveTrafficTo(path: PathName): Promise<void>;
  roundTrips(path: PathName, echoing: Echoing): Promise<number[]>;
  load(path: PathName, load: Load, ms: number): Promise<LoadResult>;
}

/** Measures both paths to a tunnel's peer. It needs no program, and no port but the one that `upgrade` uses. */
export type Measure = <T>(
  tunnel: Tunnel,
  operation: Operation,
  script: (measurement: Measurement) => Promise<T>,
) => Promise<T>;

export function createMeasure({ connect }: Services, lock: MeasuringLock): Measure {
  let streamsOpened = 0;

  async function lead<T>(channel: Channel, tunnel: Tunnel, script: (each: Measurement) => Promise<T>): Promise<T> {
    const { pair, signal } = channel;
    const streams: Stream[] = [];
    const echoes = new Map<PathName, Stream>();

    async function open(path: PathName, use: 'echo' | 'load'): Promise<Stream> {
      const addresses = addressesOn(path, tunnel, pair);
      const stream = await openStream(connect, addresses, MEASURING_PORTS[path][use], streamsOpened++, signal);
      streams.push(stream);
      return stream;
    }

    async function load(path: PathName, direction: Load, ms: number): Promise<LoadResult> {
      channel.send({ type: 'load', load: direction, ms });
      await channel.expect('serving');
      const stream = await open(path, 'load');
      const role = { sends: direction !== 'receive', receives: direction !== 'send', ms };
      const here = await runLoad(stream, role, signal);
      const { observation: peer } = await channel.expect('loaded');
      stream.close();
      // The figures of a tunnel that has failed meanwhile would mislead.
      lock.requireWorking(pair, tunnel);
      await sleep(MEASURING.drainMs, signal);
      return { here, peer };
    }

    async function roundTrips(path: PathName, echoing: Echoing): Promise<number[]> {
      const stream = echoes.get(path) ?? (await open(path, 'echo'));
      echoes.set(path, stream);
      return timeEchoes(stream, echoing, signal);
    }

    const explaining = <R>(path: PathName, attempt: Promise<R>): Promise<R> =>
      attempt.catch((error: unknown) => {
        throw error instanceof WirescaleError ? error : failedOn(path, channel, tunnel, error);
      });
    try {
      // These connections are made before there is any load to get in their way.
      for (const path of PATHS) await explaining(path, roundTrips(path, { forMs: 0, everyMs: 0 }));
      return await script({
        async moveTrafficTo(path) {
          channel.send({ type: 'serve', via: path });
          await Promise.all([lock.route(tunnel, path), channel.expect('serving')]);
        },
        roundTrips: (path, echoing) => explaining(path, roundTrips(path, echoing)),
        load: (path, direction, ms) => explaining(path, load(path, direction, ms)),
      });
    } finally {
      for (const stream of streams) stream.close();
    }
  }

  return (tunnel, { id, signal }, script) =>
    lock.lead(tunnel, signal, async (channel) => {
      channel.send({ type: 'measure', request: id, tunnel: tunnel.id });
      await channel.expect('serving');
      const result = await lead(channel, tunnel, script);
      channel.send({ type: 'done' });
      return result;
    });
}

function failedOn(path: PathName, { pair: { peer } }: Channel, tunnel: Tunnel, cause: unknown): WirescaleError {
  const hasOwnInterface = path === 'tunnel' && tunnel.kind === 'configured';
  return shareableError(
    'bench-failed',
    `Could not measure ${path === 'tunnel' ? 'the tunnel' : 'Tailscale'} to ${peer.name}: ${messageOf(cause)}.`,
    hasOwnInterface
      ? `The firewall on ${peer.name} must let in TCP port ${CONTROL_PORT} on ${tunnel.remoteInterface}.`
      : `Try again. "wirescale doctor ${peer.name}" checks the way there.`,
  );
}
