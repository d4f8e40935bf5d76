import { now } from '../../common/async.ts';
import { LEASE_FACTORS } from '../../routing/splice/lease.ts';
import type { Platform } from '../platform.ts';

/** Under load, the next reading may take this many times as long as any before it. */
const SLOWDOWN_ALLOWED = 4;
/** How much of its weight the slowest reading keeps with each later one. */
const DECAY = 0.97;

/** How long the kernel keeps the loaded ACLs in force. routing/splice/lease.ts has the rules that do so. */
export class Lease {
  /** How many times its usual length the lease has now. It is longer while readings of the ACLs are slow. */
  factor = 1;
  /** When the kernel stops admitting anything, unless the lease is renewed first. */
  endsAt = 0;
  private slowestMs = 0;

  constructor(private readonly send: Platform['renewLease']) {}

  /** A reading has taken `tookMs`, and the next will begin after `pauseMs`. */
  noteReading(tookMs: number, pauseMs: number, usualMs: number): void {
    this.slowestMs = Math.max(tookMs, this.slowestMs * DECAY);
    const neededMs = pauseMs + SLOWDOWN_ALLOWED * this.slowestMs;
    this.factor = LEASE_FACTORS.find((each) => each * usualMs >= neededMs) ?? Math.max(...LEASE_FACTORS);
  }

  /** Does nothing if the reading that began at that time is already older than a lease. */
  async renew(readAt: number, usualMs: number): Promise<void> {
    const lengthMs = this.factor * usualMs;
    const renewedAt = now();
    if (renewedAt > readAt + lengthMs) return;
    await this.send(this.factor);
    this.endsAt = renewedAt + lengthMs;
  }
}
