// The tests for whether a tunnel harms its traffic. Loss or delay is only a suspicion, since a sender that overfills its
// link suffers both on either path. It is harm if Tailscale does clearly better with the same traffic.

import { COUNTERS } from '../../common/durations.ts';
import type { Figures, Series } from './series.ts';
import { type BothWays, WAYS, type Way } from './ways.ts';

/** Heavy loss counts once it has shown in so many windows in a row. Slight loss counts over `COUNTERS.recentMs`. */
const HEAVY = { loss: 0.1, bytes: 500, windows: 3 } as const;
const SLIGHT = { loss: 0.03, bytes: 3000, windows: 6 } as const;
/** Loss that a trial has excused must grow by this much to bring another. */
const BEYOND_EXCUSED = 0.15;
/** A delay is harm if it is so many times Tailscale's, plus a margin that a caller would hear. */
const DELAY = { factor: 2, marginMs: 250 } as const;

/** What the real traffic met in the tunnel. */
export interface Suspicion extends Figures {
  readonly way: Way;
  /** The least of the last few round trips. */
  readonly rttMs: number;
  /** All the bytes of that direction that had been sent, and had not arrived. */
  readonly shortfall: number;
}

export function isHeavy(figures: Figures | undefined, excusedLoss = 0): boolean {
  const limit = excusedLoss > 0 ? excusedLoss + BEYOND_EXCUSED * (1 - excusedLoss) : HEAVY.loss;
  return figures !== undefined && figures.loss >= limit && figures.lostBytes >= HEAVY.bytes;
}

/** Gives the figures that show it, if that direction has lost too much since the tunnel took the traffic. */
export function findLoss(series: Series, since: number, now: number, excusedLoss: number): Figures | undefined {
  const latest = Array.from({ length: HEAVY.windows }, (_, skipped) => series.over(1, skipped));
  // The first of those windows may have begun before the loss did, so the figures leave it out.
  if (series.windowsSince(since) >= HEAVY.windows && latest.every((window) => isHeavy(window, excusedLoss)))
    return series.over(HEAVY.windows - 1);
  const recent = Math.max(since, now - COUNTERS.recentMs);
  const windows = series.windowsSince(recent);
  if (excusedLoss > 0 || windows < SLIGHT.windows) return undefined;
  // One burst, as at the end of TCP's slow start, is not lasting loss. So both halves of the time must show it.
  const half = Math.floor(windows / 2);
  const halves = [series.over(half), series.over(windows - half, half)];
  const isLossy = halves.every((each) => each && each.loss >= SLIGHT.loss && each.lostBytes >= SLIGHT.bytes / 2);
  const [whole, last] = [series.over(windows), series.over(HEAVY.windows - 1)];
  // The loss may have slowed the sender meanwhile, and Tailscale gets it as it is now.
  return isLossy && whole && last ? { ...whole, offered: last.offered, delivered: last.delivered } : undefined;
}

export function isMuchLater(rttMs: number, tailscaleRttMs: number): boolean {
  return rttMs > DELAY.factor * tailscaleRttMs + DELAY.marginMs;
}

/** Whether Tailscale lost clearly less of the traffic. `proofLoss` is what the tunnel lost once it was empty. */
export function losesMore(tunnel: Suspicion, tailscale: Figures, proofLoss: number): boolean {
  // A sender that sends much more on Tailscale adapts to its path, as TCP does. It causes loss in finding the rate, so
  // such loss makes the tunnel merely slower, unless the tunnel also loses packets when it is empty.
  const adapts = tailscale.offered > 1.5 * tunnel.offered;
  const isClearlyMore = tunnel.loss > 2 * tailscale.loss + 0.02;
  if (isClearlyMore && proofLoss > 0) return true;
  // If both paths are overfilled, the shares lost are too unsteady to compare, but the rates delivered are not.
  const deliversLess = tunnel.loss > tailscale.loss + HEAVY.loss && tunnel.delivered < 0.85 * tailscale.delivered;
  return !adapts && (deliversLess || (isClearlyMore && tunnel.loss >= HEAVY.loss));
}

/** A path that delivers far less is no better, however little it loses or delays. That includes traffic that has ended. */
export function deliversAsMuch(tunnel: Suspicion, tailscale: Figures): boolean {
  return tailscale.delivered >= tunnel.delivered / 2 && tailscale.offered >= tunnel.offered / 4;
}

/** The share of probes that would get no echo on a path that lost as much as the traffic has since that time. */
export function roundTripLoss(series: BothWays<Series>, since: number): number {
  const [out = 0, inward = 0] = WAYS.map((way) => {
    const figures = series[way].since(since);
    return figures && figures.lostBytes >= SLIGHT.bytes ? figures.loss : 0;
  });
  return 1 - (1 - out) * (1 - inward);
}

export function median(values: readonly number[]): number | undefined {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

export function percent(share: number): string {
  return `${Math.round(100 * share)}%`;
}
