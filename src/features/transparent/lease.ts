import { createSocket, type Socket } from 'node:dgram';
import { now } from '../../common/async.ts';
import { CONTROL_PORT } from '../../routing/numbers.ts';
import { LEASE_FACTORS } from '../../routing/splice/lease.ts';

/** Under load, the next reading may take this many times as long as any before it. */
const SLOWDOWN_ALLOWED = 4;
/** How much of its weight the slowest reading keeps with each later one. */
const DECAY = 0.97;

export interface Lease {
  /** A reading that began at that time has just ended, and the next will begin after `pauseMs`. */
  noteReading(beganAt: number, pauseMs: number, leaseSeconds: number): void;
  /** The last reading is too old, so the kernel admits nothing until the next. */
  hasLapsed(): boolean;
  /** How many times the usual length the lease has now. */
  factor(): number;
  renew(): Promise<void>;
}

export function createLease(): Lease {
  let socket: Socket | undefined;
  let [slowestMs, factor, endsAt] = [0, 1, 0];
  return {
    noteReading(beganAt, pauseMs, leaseSeconds) {
      slowestMs = Math.max(now() - beganAt, slowestMs * DECAY);
      const neededMs = pauseMs + SLOWDOWN_ALLOWED * slowestMs;
      factor = LEASE_FACTORS.find((each) => each * leaseSeconds * 1000 >= neededMs) ?? Math.max(...LEASE_FACTORS);
      endsAt = beganAt + factor * leaseSeconds * 1000;
    },
    hasLapsed: () => now() > endsAt,
    factor: () => factor,
    async renew() {
      socket ??= createSocket('udp4')
        .on('error', () => undefined)
        .unref();
      await new Promise((sent) => socket?.send(Buffer.alloc(factor), CONTROL_PORT, '127.0.0.1', sent));
    },
  };
}
