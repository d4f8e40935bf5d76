import { BENCH } from '../../common/durations.ts';
import type { Reporter } from '../../common/report.ts';
import { LOADS, type Load, PATHS, type PathName } from '../../protocol/messages.ts';
import type { Measurement } from '../../tunnel/measure/leader.ts';

const ROUNDS = 2;
export const IDLE_SECONDS = 1;

/** What one run of load on one path showed. */
export interface Run {
  readonly bits: number;
  /** The rate in each part of the run. */
  readonly bitsPerSecond: readonly number[];
  readonly idleTrips: readonly number[];
  readonly loadedTrips: readonly number[];
  readonly cpuSeconds: { readonly here: number; readonly peer: number };
  readonly isGeneratorLimited: boolean;
}

export type Samples = Readonly<Record<PathName, readonly (Run & { readonly load: Load })[]>>;

/** Makes one run. With `withIdle`, it first times round trips without load. */
export type Generator = (path: PathName, load: Load, withIdle: boolean) => Promise<Run>;

export async function runRounds(generate: Generator, report: Reporter): Promise<Samples> {
  const samples: Record<PathName, (Run & { load: Load })[]> = { tailscale: [], tunnel: [] };
  for (let round = 0; round < ROUNDS; round++) {
    for (const load of LOADS) {
      report.step(`Round ${round + 1} of ${ROUNDS}: ${load}`);
      // Alternate the order, so that other load on the hosts affects both paths alike.
      for (const path of round % 2 ? PATHS.toReversed() : PATHS)
        samples[path].push({ load, ...(await generate(path, load, samples[path].length === 0)) });
    }
  }
  return samples;
}

/** The two daemons make the load themselves. */
export function builtInGenerator(measurement: Measurement, seconds: number): Generator {
  return async (path, load, withIdle) => {
    await measurement.moveTrafficTo(path);
    const idleTrips = withIdle
      ? await measurement.roundTrips(path, { forMs: IDLE_SECONDS * 1000, everyMs: BENCH.echoEveryMs })
      : [];
    const [{ here, peer }, loadedTrips] = await Promise.all([
      measurement.load(path, load, seconds * 1000),
      measurement.roundTrips(path, { forMs: seconds * 1000, everyMs: BENCH.echoEveryMs }),
    ]);
    const bitsPerSecond = here.bitsPerSecond.map((rate, part) => rate + (peer.bitsPerSecond[part] ?? 0));
    return {
      bits: (seconds * bitsPerSecond.reduce((sum, rate) => sum + rate, 0)) / bitsPerSecond.length,
      bitsPerSecond,
      idleTrips,
      loadedTrips,
      cpuSeconds: { here: seconds * here.busyCores, peer: seconds * peer.busyCores },
      isGeneratorLimited: here.isSaturated || peer.isSaturated,
    };
  };
}
