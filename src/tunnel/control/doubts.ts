import { Backoff } from '../../common/backoff.ts';
import { COUNTERS, TRIALS } from '../../common/durations.ts';
import type { Counters } from './counters.ts';
import type { Echoes } from './echoes.ts';
import { findLoss, isMuchLater, median, type Suspicion } from './harm.ts';
import { WAYS } from './ways.ts';

const SEVERE_LOSS = 0.3;
/** A round trip that a trial has excused must grow by this factor to bring another. */
const DELAY_GROWTH = 1.5;

/** Finds loss or delay that calls for a trial. What Tailscale did no better with is excused for a while. */
export class Doubts {
  /** `at` is when the tunnel last showed any loss or delay. */
  private excused = { loss: 0, rttMs: 0, at: 0 };
  private readonly afterTie = new Backoff(TRIALS.afterTie);
  private readonly excusedFor = new Backoff(TRIALS.excusedFor);

  constructor(
    private readonly counters: Counters,
    private readonly echoes: Echoes,
  ) {}

  /** `since` is when the tunnel took the traffic. */
  find(since: number, now: number): Suspicion | undefined {
    const { wire, tailscaleTrips } = this.counters;
    const { trips } = this.echoes;
    const rttMs = trips.length > 1 ? Math.min(...trips) : 0;
    const isLate = isMuchLater(rttMs, median(tailscaleTrips) ?? Number.POSITIVE_INFINITY);
    if (isLate || WAYS.some((way) => (wire[way].over(1)?.lostBytes ?? 0) > 0)) this.excused.at = now;
    if (now - this.excused.at > TRIALS.calmMs || now > this.excusedFor.readyAt)
      this.excused = { loss: 0, rttMs: 0, at: now };
    const isIdle = WAYS.every((way) => wire[way].windowsSince(now - COUNTERS.recentMs) === 0);
    if (now < this.afterTie.readyAt || (isIdle && !isLate)) return undefined;
    const busiestFirst = WAYS.toSorted((a, b) => (wire[b].over(1)?.offered ?? 0) - (wire[a].over(1)?.offered ?? 0));
    for (const way of busiestFirst) {
      const figures = findLoss(wire[way], since, now, this.excused.loss);
      if (figures) return { ...figures, way, rttMs, shortfall: wire[way].shortfall };
    }
    const [way = 'out'] = busiestFirst;
    const figures = isLate && rttMs > DELAY_GROWTH * this.excused.rttMs ? wire[way].over(1) : undefined;
    return figures && { ...figures, loss: 0, way, rttMs, shortfall: 0 };
  }

  /** A trial has ended in a tie. */
  excuse({ loss, rttMs }: Suspicion, now: number): void {
    this.excused = { loss, rttMs, at: now };
    if (now > this.afterTie.readyAt + TRIALS.afterTie.longestMs) this.afterTie.reset();
    this.afterTie.fail(now);
    const leastMs = loss < SEVERE_LOSS ? TRIALS.mildExcusedMs : 0;
    this.excusedFor.readyAt = now + Math.max(this.excusedFor.fail(now), leastMs);
  }
}
