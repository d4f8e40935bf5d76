// Decides from measurements whether a tunnel is clearly worse than Tailscale. A doubt counts for the tunnel.

import { formatRate } from '../../common/text.ts';
import type { PathName } from '../../protocol/messages.ts';

/** One path, as one round found it. The rates are all that it carried: the probe, and the pair's other traffic. */
export interface PathSample {
  readonly send: number;
  readonly receive: number;
  readonly roundTrips: readonly number[];
}

export type Round = Readonly<Record<PathName, PathSample>>;

export interface Verdict {
  readonly isSlower: boolean;
  readonly reason: string;
}

/** By the number of rounds: the share of Tailscale's rate that the tunnel must have stayed below in each. */
const RATE_SHARE: Readonly<Record<number, number>> = { 2: 0.4, 3: 0.7 };
const MAX_ROUNDS = 3;
const RATE_SHARE_TO_GO_ON = 0.7;
const DELAY = { factor: 1.5, marginMs: 20 } as const;
/** TCP takes at least 200 ms to repair the loss of a lone packet. */
const LATE_BY_MS = 190;
/** A round has few losses, so all rounds count together. A host that stalls once or twice must not look like a lossy path. */
const LOSS = { share: 0.03, factor: 3, atLeast: 4 } as const;

/** Undefined if it takes another round to tell. */
export function judge(rounds: readonly Round[]): Verdict | undefined {
  const last = rounds.at(-1);
  if (!last) return undefined;
  const inAll = (test: (round: Round) => boolean): boolean => rounds.every(test);
  const slowerAt = (share: number): ('send' | 'receive')[] =>
    (['send', 'receive'] as const).filter((way) =>
      inAll(({ tunnel, tailscale }) => tunnel[way] < share * tailscale[way]),
    );
  const isLater = inAll(
    ({ tunnel, tailscale }) => delayOf(tunnel) > DELAY.factor * delayOf(tailscale) + DELAY.marginMs,
  );
  const lost = lossOf(rounds, 'tunnel');
  const lostOnTailscale = lossOf(rounds, 'tailscale');
  const mayBeLossy = lost.share > LOSS.factor * lostOnTailscale.share;
  const isLossy = lost.count >= LOSS.atLeast && lost.share > LOSS.share + LOSS.factor * lostOnTailscale.share;
  const slower = (what: string, figure: (sample: PathSample) => string): Verdict => ({
    isSlower: true,
    reason: `the tunnel ${what} ${figure(last.tunnel)}, against ${figure(last.tailscale)} on Tailscale`,
  });

  const [way] = slowerAt(RATE_SHARE[rounds.length] ?? 0);
  if (way) return slower(way === 'send' ? 'sent' : 'received', (sample) => formatRate(sample[way]));
  if (isLater && rounds.length > 1)
    return slower('had a round trip of', (sample) => `${Math.round(delayOf(sample))} ms`);
  if (isLossy && rounds.length === MAX_ROUNDS) {
    const [ours, theirs] = [lost, lostOnTailscale].map(({ share }) => Math.round(100 * share));
    return { isSlower: true, reason: `the tunnel lost ${ours}% of pings, against ${theirs}% on Tailscale` };
  }

  const isSuspect = slowerAt(RATE_SHARE_TO_GO_ON).length > 0 || isLater || mayBeLossy;
  if (isSuspect && rounds.length < MAX_ROUNDS) return undefined;
  const [ours, theirs] = [last.tunnel, last.tailscale].map(({ send, receive }) => formatRate((send + receive) / 2));
  return { isSlower: false, reason: `the tunnel carried ${ours}, against ${theirs} on Tailscale` };
}

/** The shortest round trip stands for the path's delay, since queues come and go with the traffic. */
function delayOf({ roundTrips }: PathSample): number {
  return Math.min(...roundTrips);
}

function lossOf(rounds: readonly Round[], path: PathName): { count: number; share: number } {
  const areLate = rounds.flatMap(({ [path]: sample }) =>
    sample.roundTrips.map((ms) => ms > delayOf(sample) + LATE_BY_MS),
  );
  const count = areLate.filter(Boolean).length;
  return { count, share: count / areLate.length };
}
