import { PROBES } from '../../common/durations.ts';
import { SMALL_PROBE, TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import type { Agenda } from './agenda.ts';
import type { Counters } from './counters.ts';
import { BUSY_BYTES } from './tcp-tests.ts';

const TRIPS_KEPT = 3;
/** A tunnel that is full drops probes too, so it gets this many times as many tries. */
const BUSY_PATIENCE = 3;

/** Probes a tunnel for as long as it carries. WireGuard's counters cannot show loss in the splice, nor any delay. */
export class Echoes {
  /** The latest round trips since the tunnel took the traffic. */
  trips: readonly number[] = [];
  private idleMs: number = PROBES.idleMs;
  private sentAt = 0;
  /** The probes sent since the last echo. */
  private misses = 0;
  private deliveredBefore = 0;

  constructor(private readonly counters: Counters) {}

  noteEcho(rttMs: number): void {
    this.trips = [...this.trips.slice(1 - TRIPS_KEPT), rttMs];
    this.misses = 0;
  }

  /** A proof has just passed, with that round trip. */
  restart(rttMs: number, now: number): void {
    this.trips = [rttMs];
    this.misses = 0;
    this.sentAt = now;
  }

  /**
   * Sends the probe that is due, and says whether too many have gone unanswered. It counts probes rather than time, so a
   * stall of this daemon does not count. A peer whose lease is long is short of CPU, and gets longer.
   */
  areMissing(agenda: Agenda, peerLeaseSeconds: number): boolean {
    const hasTraffic = this.counters.hasTraffic(agenda.now);
    const retryMs = Math.max(PROBES.retryMs, this.trips.at(-1) ?? 0);
    const pauseMs = this.misses > 0 ? retryMs : hasTraffic ? PROBES.busyMs : this.idleMs;
    if (!agenda.isDue(this.sentAt + pauseMs, 'a probe')) return false;
    if (this.misses === 0) this.deliveredBefore = this.counters.delivered;
    const isFull = this.counters.delivered - this.deliveredBefore > BUSY_BYTES;
    const patience = isFull ? BUSY_PATIENCE : hasTraffic ? 1 : 1 / 2;
    if (this.misses * PROBES.retryMs >= patience * Math.max(PROBES.unansweredMs, 500 * peerLeaseSeconds)) {
      // A NAT may have forgotten the path in the last pause.
      if (!hasTraffic) this.idleMs = Math.max(PROBES.busyMs, this.idleMs / 2);
      return true;
    }
    this.misses++;
    this.sentAt = agenda.now;
    agenda.add({ type: 'probe', size: hasTraffic ? TAILSCALE_MTU : SMALL_PROBE });
    agenda.wakeAt(agenda.now + retryMs, 'a probe');
    return false;
  }
}
