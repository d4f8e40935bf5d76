import { LOADS, type Load, type PathName } from '../../protocol/messages.ts';
import type { Samples } from './rounds.ts';

/** Two runs of one path can differ by this ratio, so a smaller one counts as no difference. */
const NOTEWORTHY = 1.1;
const LOAD_WORDS: Readonly<Record<Load, string>> = { send: 'sending', receive: 'receiving', both: 'both at once' };

export interface Figures {
  /** Medians, and the lowest and highest samples. */
  readonly bitsPerSecond: Readonly<Record<Load, number>>;
  readonly ranges: Readonly<Record<Load, readonly [number, number]>>;
  /** Medians; null if no ping was answered. */
  readonly latencyMs: { readonly idle: number | null; readonly loaded: number | null };
  /** The CPU time of each whole host, including whatever else it was doing. */
  readonly cpuSecondsPerGigabit: { readonly here: number; readonly peer: number };
  /** True if, for some load, the generator was the limit in every run. The path can then carry more. */
  readonly isGeneratorLimited: boolean;
}

export interface Comparison extends Readonly<Record<PathName, Figures>> {
  readonly generator: 'built-in' | 'iperf3';
  readonly verdict: string;
}

export interface BenchResult extends Comparison {
  readonly peer: string;
  readonly interface: string;
}

export function compare(samples: Samples, generator: Comparison['generator']): Comparison {
  const tailscale = figuresOf(samples.tailscale);
  const tunnel = figuresOf(samples.tunnel);
  return { tailscale, tunnel, generator, verdict: verdictOn(tailscale, tunnel) };
}

/** Whether the first comparison's generator moved clearly more data than the other's, over both paths together. */
export function doesBetter(one: Comparison, other: Comparison): boolean {
  const moved = ({ tailscale, tunnel }: Comparison): number =>
    total(tailscale.bitsPerSecond) + total(tunnel.bitsPerSecond);
  return moved(one) > NOTEWORTHY * moved(other);
}

function figuresOf(runs: Samples[PathName]): Figures {
  const runsOf = (load: Load): Samples[PathName] => runs.filter((run) => run.load === load);
  const byLoad = <T>(figure: (rates: number[]) => T): Record<Load, T> => {
    const of = (load: Load): T => figure(runsOf(load).flatMap((run) => run.bitsPerSecond));
    return { send: of('send'), receive: of('receive'), both: of('both') };
  };
  const perGigabit = (host: 'here' | 'peer'): number =>
    (1e9 * total(runs.map((run) => run.cpuSeconds[host]))) / total(runs.map((run) => run.bits));
  return {
    bitsPerSecond: byLoad((rates) => median(rates) ?? 0),
    ranges: byLoad((rates) => [Math.min(...rates), Math.max(...rates)] as const),
    latencyMs: {
      idle: median(runs.flatMap((run) => run.idleTrips)),
      loaded: median(runs.flatMap((run) => run.loadedTrips)),
    },
    cpuSecondsPerGigabit: { here: perGigabit('here'), peer: perGigabit('peer') },
    isGeneratorLimited: LOADS.some((load) => runsOf(load).every((run) => run.isGeneratorLimited)),
  };
}

function verdictOn(tailscale: Figures, tunnel: Figures): string {
  const wins = (one: Figures, other: Figures): Load[] =>
    LOADS.filter(
      (load) =>
        one.ranges[load][0] > other.ranges[load][1] && one.bitsPerSecond[load] > NOTEWORTHY * other.bitsPerSecond[load],
    );
  const lead = (name: string, one: Figures, other: Figures): string[] => {
    const loads = wins(one, other);
    const rate = (figures: Figures): number => total(loads.map((load) => figures.bitsPerSecond[load]));
    const where =
      loads.length === LOADS.length ? 'here' : `at ${loads.map((load) => LOAD_WORDS[load]).join(' and at ')}`;
    return loads.length > 0 ? [`${name} is ${(rate(one) / rate(other)).toFixed(1)} times as fast ${where}`] : [];
  };
  const leads = [...lead('the tunnel', tunnel, tailscale), ...lead('Tailscale', tailscale, tunnel)];
  const isDecided = wins(tunnel, tailscale).length + wins(tailscale, tunnel).length === LOADS.length;
  const speed =
    leads.length === 0
      ? 'there is no clear difference in speed here'
      : `${leads.join(' and ')}${isDecided ? '' : ', with no clear difference otherwise'}`;
  const isLimited = tunnel.isGeneratorLimited || tailscale.isGeneratorLimited;
  const limit = isLimited ? ', but the load generator, not the path, was the limit' : '';
  const cost = total(tunnel.cpuSecondsPerGigabit) / total(tailscale.cpuSecondsPerGigabit);
  const sentence = `${speed}${limit}; the tunnel takes ${describeCost(cost)} per gigabit.`;
  const gain = wins(tunnel, tailscale).length === 0 ? describeOtherGain(cost, tailscale, tunnel) : '';
  return sentence.charAt(0).toUpperCase() + sentence.slice(1) + gain;
}

/** `cost` is the tunnel's CPU time as a share of Tailscale's. */
function describeCost(cost: number): string {
  if (cost > NOTEWORTHY) return `${cost.toFixed(1)} times the CPU`;
  return cost < 1 / NOTEWORTHY ? `${Math.round(100 * (1 - cost))}% less CPU` : 'about the same CPU';
}

/** What a tunnel that is no faster is still good for, as a sentence, if there is anything. */
function describeOtherGain(cost: number, tailscale: Figures, tunnel: Figures): string {
  const delays = (['idle', 'loaded'] as const).flatMap((when) => {
    const [own, rival] = [tunnel.latencyMs[when], tailscale.latencyMs[when]];
    if (own === null || rival === null || rival <= NOTEWORTHY * own) return [];
    return `${Math.round(100 * (1 - own / rival))}% less ${when === 'idle' ? 'when idle' : 'under load'}`;
  });
  const gains = [
    ...(cost < 1 / NOTEWORTHY ? ['CPU'] : []),
    ...(delays.length > 0 ? [`delay (${delays.join(', ')})`] : []),
  ];
  return gains.length > 0 ? ` Its gain here is ${gains.join(' and ')}, not rate.` : '';
}

function total(values: Readonly<Record<string, number>> | readonly number[]): number {
  return Object.values(values).reduce((sum, value) => sum + value, 0);
}

function median(values: readonly number[]): number | null {
  const sorted = values.toSorted((a, b) => a - b);
  const low = sorted[(sorted.length - 1) >> 1];
  const high = sorted[sorted.length >> 1];
  return low === undefined || high === undefined ? null : (low + high) / 2;
}
