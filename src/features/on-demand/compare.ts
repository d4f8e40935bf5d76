// Compares a tunnel with Tailscale by filling each in turn, so that the rate of the real sender does not matter.

import { sleep } from '../../common/async.ts';
import { ON_DEMAND } from '../../common/durations.ts';
import { formatRate } from '../../common/text.ts';
import { type Observation, PATHS, type PathName } from '../../protocol/messages.ts';
import type { Measurement } from '../../tunnel/measure/leader.ts';
import type { TrafficMeter } from '../../tunnel/measure/traffic.ts';
import { rateBetween } from './traffic-watch.ts';
import { judge, type Round, type Verdict } from './verdict.ts';

export async function compareByProbe(measurement: Measurement): Promise<Verdict> {
  async function fill(path: PathName): Promise<{ send: number; receive: number; otherPathsTrips: number[] }> {
    // The real traffic moves with the probe and is counted with it. Otherwise one would crowd the other out.
    await measurement.moveTrafficTo(path);
    // Round trips are timed on the path that is not in use, since it has no queues.
    const otherPathsTrips = await measurement.roundTrips(path === 'tunnel' ? 'tailscale' : 'tunnel', ON_DEMAND.pings);
    const send = totalRate((await measurement.load(path, 'send', ON_DEMAND.loadMs)).peer);
    return {
      send,
      receive: totalRate((await measurement.load(path, 'receive', ON_DEMAND.loadMs)).here),
      otherPathsTrips,
    };
  }

  const rounds: Round[] = [];
  for (;;) {
    // Each round begins on the path that the last one ended on.
    const [first, second] = rounds.length % 2 ? PATHS : (['tunnel', 'tailscale'] as const);
    const one = await fill(first);
    const other = await fill(second);
    const [tunnel, tailscale] = first === 'tunnel' ? [one, other] : [other, one];
    rounds.push({
      tunnel: { ...tunnel, roundTrips: tailscale.otherPathsTrips },
      tailscale: { ...tailscale, roundTrips: tunnel.otherPathsTrips },
    });
    const verdict = judge(rounds);
    if (verdict) return verdict;
  }
}

function totalRate({ bitsPerSecond, otherBitsPerSecond }: Observation): number {
  return bitsPerSecond.reduce((sum, rate) => sum + rate, 0) / bitsPerSecond.length + otherBitsPerSecond;
}

/** For a peer that cannot measure: the tunnel is slower if the traffic that brought it has fallen to less than half. */
export async function compareByTraffic(
  meter: TrafficMeter,
  nodeId: string,
  rateOnTailscale: number,
  signal: AbortSignal,
): Promise<Verdict> {
  const before = await sleep(ON_DEMAND.watch.settleMs, signal).then(meter.read);
  const rate = rateBetween(before, await sleep(ON_DEMAND.watch.forMs, signal).then(meter.read), nodeId);
  // A transfer that has ended meanwhile says nothing about the tunnel.
  const isStillFlowing =
    rateBetween(await meter.read(), await sleep(ON_DEMAND.watch.afterMs, signal).then(meter.read), nodeId) > 0;
  return isStillFlowing && rate < rateOnTailscale / 2
    ? {
        isSlower: true,
        reason: `the traffic fell from ${formatRate(rateOnTailscale)} to ${formatRate(rate)} in the tunnel`,
      }
    : { isSlower: false, reason: 'the traffic did not slow down in the tunnel' };
}
