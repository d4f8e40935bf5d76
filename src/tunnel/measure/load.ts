// One host's part in a run of load, and in timing round trips.

import { performance } from 'node:perf_hooks';
import { abortable, now, sleep, within } from '../../common/async.ts';
import { MEASURING } from '../../common/durations.ts';
import { busySeconds } from '../../host/counters.ts';
import type { Observation } from '../../protocol/messages.ts';
import { CHUNK_BYTES, type Stream } from '../../protocol/streams.ts';

/** The share of a run that is left to TCP's slow start, and not counted. */
const WARM_UP = 0.25;
/** The rest of a run is counted in this many parts, whose spread shows how steady the rate is. */
const PARTS = 2;
/** The daemon was the limit if its event loop was busy for this share of a run. */
const SATURATED = 0.9;
/** A peer gets this many pings answered, which is enough for any measurement and too little to serve as load. */
const MAX_ECHOES = 20_000;

export interface Role {
  readonly sends: boolean;
  readonly receives: boolean;
  readonly ms: number;
  /** What has come from the peer so far, apart from the daemons' own connections. Only a leader of version 2.1.0 needs it. */
  readonly otherBytes?: () => Promise<number>;
}

export interface Echoing {
  readonly forMs: number;
  /** The pause after each answer. */
  readonly everyMs: number;
}

export async function runLoad(stream: Stream, role: Role, signal: AbortSignal): Promise<Observation> {
  const { sends, receives, ms, otherBytes = async (): Promise<number> => 0 } = role;
  if (sends) sendUntil(stream, now() + ms + MEASURING.overrunMs);
  if (receives && stream.received === 0) await arrival(stream, signal);
  await sleep(ms * WARM_UP, signal);
  const otherBefore = await otherBytes();

  const began = now();
  const busyBefore = busySeconds();
  const loopBefore = performance.eventLoopUtilization();
  const bitsPerSecond: number[] = [];
  for (let part = 0; part < PARTS; part++) {
    const from = now();
    const before = stream.received;
    await sleep((ms * (1 - WARM_UP)) / PARTS, signal);
    bitsPerSecond.push((8000 * (stream.received - before)) / (now() - from));
  }
  const seconds = (now() - began) / 1000;
  return {
    bitsPerSecond,
    busyCores: Math.max(0, busySeconds() - busyBefore) / seconds,
    isSaturated: performance.eventLoopUtilization(loopBefore).utilization > SATURATED,
    otherBitsPerSecond: (8 * ((await otherBytes()) - otherBefore)) / seconds,
  };
}

function sendUntil({ socket }: Stream, deadline: number): void {
  const chunk = Buffer.alloc(CHUNK_BYTES);
  // Each write waits for the event loop's next pass, or a fast path would starve the daemon's timers.
  const next = (): unknown => now() < deadline && socket.write(chunk, (error) => error || setImmediate(next));
  next();
}

async function arrival(stream: Stream, signal: AbortSignal): Promise<void> {
  const hasCome = await abortable(
    within(
      MEASURING.connectMs,
      stream.more().then(() => true),
    ),
    signal,
  );
  if (!hasCome) throw new Error('nothing got through');
}

/** In milliseconds. One byte is under way at a time, so a lost packet shows as one long trip. */
export async function timeEchoes(stream: Stream, { forMs, everyMs }: Echoing, signal: AbortSignal): Promise<number[]> {
  const trips: number[] = [];
  for (const deadline = now() + forMs; trips.length === 0 || now() < deadline; await sleep(everyMs, signal)) {
    const sentAt = now();
    stream.socket.write('.');
    await arrival(stream, signal);
    trips.push(now() - sentAt);
  }
  return trips;
}

export function answerEchoes(stream: Stream): void {
  stream.onReceive = () => (stream.received > MAX_ECHOES ? stream.close() : stream.socket.write('.'));
}
