import { LIVENESS, WIREGUARD } from '../../common/durations.ts';
import type { Sample } from './events.ts';

/** A heartbeat is a WireGuard keepalive, which has no payload. */
export const HEARTBEAT_BYTES = 32;

/** What a handshake's two messages add to a kernel link's data counters. Traffic is padded to 16 bytes, so never matches. */
const HANDSHAKE_BYTES = [148 - HEARTBEAT_BYTES, 92 - HEARTBEAT_BYTES];

/** Seconds between the heartbeats that each host sends on an idle tunnel; 0 for none. */
export interface HeartbeatIntervals {
  readonly own: number;
  readonly peer: number;
}

/** Works out from a tunnel's counters whether it is busy, needs a heartbeat, or has gone silent. */
export class Liveness {
  heardAt = 0;
  trafficAt = Number.NEGATIVE_INFINITY;
  /** How much traffic has come in, in bytes. */
  received = 0;
  /** All the time in which the daemon did not run. The whole host may have stood still, so it is not counted as silence. */
  stalledMs = 0;
  private stalledWhenHeardMs = 0;
  private last: Sample | undefined;
  private observedAt = 0;
  private sentAt = 0;
  private busySince = 0;
  private isSending = false;
  /** The first and the last time that traffic went out since the peer was last heard. */
  private unanswered: { readonly from: number; readonly to: number } | undefined;

  constructor(private readonly intervals: HeartbeatIntervals) {}

  observe(sample: Sample, now: number): void {
    if (!this.last) this.heardAt = this.sentAt = this.observedAt = now;
    const last = this.last ?? sample;
    const stalledMs = Math.max(0, now - this.observedAt - this.pollMs(this.observedAt) - LIVENESS.lateMs);
    this.stalledMs += stalledMs;
    this.unanswered &&= { from: this.unanswered.from + stalledMs, to: this.unanswered.to + stalledMs };
    const isTraffic = (bytes: number): boolean =>
      bytes > 0 && !(sample.countsHandshakes && HANDSHAKE_BYTES.includes(bytes));
    this.isSending = isTraffic(sample.dataOut - last.dataOut);
    if (this.isSending || isTraffic(sample.dataIn - last.dataIn)) {
      if (now - this.trafficAt > LIVENESS.expectQuickHeartbeatsMs)
        this.busySince = Math.max((this.observedAt + now) / 2, now - LIVENESS.idlePollMs / 2);
      this.trafficAt = now;
    }
    if (this.isSending) this.unanswered = { from: this.unanswered?.from ?? now, to: now };
    if (sample.sent !== last.sent) this.sentAt = now;
    if (sample.heard !== last.heard) {
      this.hear(now);
      this.unanswered = undefined;
    }
    this.received += sample.dataIn - last.dataIn;
    this.last = sample;
    this.observedAt = now;
  }

  hear(now: number): void {
    this.heardAt = now;
    this.stalledWhenHeardMs = this.stalledMs;
  }

  isBusy(now: number): boolean {
    return now - this.trafficAt < LIVENESS.sendQuickHeartbeatsMs;
  }

  pollMs(now: number): number {
    return this.isBusy(now) ? LIVENESS.busyPollMs : LIVENESS.idlePollMs;
  }

  needsHeartbeat(now: number): boolean {
    if (this.isBusy(now)) return !this.isSending;
    return this.intervals.own > 0 && now - this.sentAt >= this.intervals.own * 1000 - LIVENESS.idlePollMs;
  }

  /** Silence is only a reason for a check, since the peer's daemon, which sends the heartbeats, may simply be away. */
  isSilent(now: number): boolean {
    const silentSince = this.heardAt + this.stalledMs - this.stalledWhenHeardMs;
    const expectsQuickHeartbeats = now - this.trafficAt < LIVENESS.expectQuickHeartbeatsMs;
    if (expectsQuickHeartbeats && now - Math.max(silentSince, this.busySince) >= LIVENESS.busySilenceMs) return true;
    return this.intervals.peer > 0 && now - silentSince >= this.intervals.peer * 2000 + LIVENESS.idleMarginMs;
  }

  /** The silence is so long that the peer's WireGuard would have sent something, even without its daemon. */
  provesDeath(now: number, suspectedAt: number): boolean {
    if (this.unanswered && this.unanswered.to - this.unanswered.from >= WIREGUARD.answersWithinMs) return true;
    return now - this.heardAt > WIREGUARD.sessionLifetimeMs && now - suspectedAt > WIREGUARD.answersWithinMs;
  }
}
