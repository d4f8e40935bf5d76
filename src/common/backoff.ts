/** How the pauses between attempts grow. common/durations.ts has each set of them. */
export interface Pauses {
  readonly firstMs: number;
  readonly longestMs: number;
  /** What each pause is multiplied by. It is 2 unless this says otherwise. */
  readonly growth?: number;
  /** Pauses are cut by up to half at random, so that hosts do not retry in step. This turns that off. */
  readonly isExact?: boolean;
}

/** Growing pauses between attempts. Times are on the monotonic clock. */
export class Backoff {
  failures = 0;
  /** When the next attempt may begin. */
  readyAt = Number.NEGATIVE_INFINITY;

  constructor(private readonly pauses: Pauses) {}

  /** Counts a failure, and gives the pause that follows it. */
  fail(now: number): number {
    const { firstMs, longestMs, growth = 2, isExact } = this.pauses;
    const fullMs = Math.min(firstMs * growth ** this.failures++, longestMs);
    const pauseMs = isExact ? fullMs : fullMs * (0.5 + Math.random() / 2);
    this.readyAt = now + pauseMs;
    return pauseMs;
  }

  /** Ends the present pause. The next one is still longer. */
  skipPause(): void {
    this.readyAt = Number.NEGATIVE_INFINITY;
  }

  reset(): void {
    this.failures = 0;
    this.skipPause();
  }
}
