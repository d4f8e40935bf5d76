import { expect, test } from 'vitest';
import { formatBench } from '../../../../src/cli/bench.ts';
import { compare, doesBetter } from '../../../../src/features/bench/figures.ts';

/** Each load has the same samples, in Mbit/s, unless `more` says otherwise. */
const runs = (rates: number[], cpu: number, more = {}) =>
  ['send', 'receive', 'both'].map((load) => ({
    load,
    bits: 2e9,
    bitsPerSecond: (more[load] ?? rates).map((rate) => rate * 1e6),
    idleTrips: more.idleTrips ?? [1, 2, 9],
    loadedTrips: [4, 6],
    cpuSeconds: { here: cpu, peer: cpu },
    isGeneratorLimited: more.isGeneratorLimited,
  }));
const against = (tunnel) => compare({ tailscale: runs([80, 100, 130], 4), tunnel }, 'built-in');

test('figures are medians, and CPU is per gigabit', () => {
  expect(against(runs([1, 2, 6], 3)).tunnel).toMatchObject({
    bitsPerSecond: { send: 2e6 },
    ranges: { send: [1e6, 6e6] },
    latencyMs: { idle: 2, loaded: 5 },
    cpuSecondsPerGigabit: { here: 1.5 },
  });
});

test.for([
  ['The tunnel is 4.0 times as fast here; the tunnel takes 75% less CPU per gigabit.', runs([400], 1)],
  ['Tailscale is 2.0 times as fast here; the tunnel takes 2.0 times the CPU per gigabit.', runs([50], 8)],
  [
    'There is no clear difference in speed here; the tunnel takes about the same CPU per gigabit.',
    runs([120, 200, 300], 4),
  ],
  [
    'The tunnel is 3.0 times as fast at sending and Tailscale is 2.0 times as fast at receiving, with no clear difference otherwise; the tunnel takes about the same CPU per gigabit.',
    runs([100], 4, { send: [300], receive: [50] }),
  ],
  [
    'There is no clear difference in speed here, but the load generator, not the path, was the limit; the tunnel takes about the same CPU per gigabit.',
    runs([100], 4, { isGeneratorLimited: true }),
  ],
  [
    'There is no clear difference in speed here; the tunnel takes 50% less CPU per gigabit. Its gain here is CPU and delay (50% less when idle), not rate.',
    runs([100], 2, { idleTrips: [1] }),
  ],
  [
    'Tailscale is 2.0 times as fast here; the tunnel takes about the same CPU per gigabit. Its gain here is delay (25% less when idle), not rate.',
    runs([50], 4, { idleTrips: [1.5] }),
  ],
])('a verdict can be: %s', ([verdict, tunnel]) => {
  expect(against(tunnel).verdict).toBe(verdict);
});

test('a second generator counts only if it moves clearly more', () => {
  const [first, close, better] = [400, 420, 600].map((rate) => against(runs([rate], 1)));
  expect([doesBetter(close, first), doesBetter(better, first)]).toEqual([false, true]);
});

test('bars are in proportion', () => {
  const [first, second] = formatBench(against(runs([300], 1))).split('\n');
  expect([first, second]).toEqual([
    expect.stringMatching(/Tailscale █{10} +100.0 Mbit/),
    expect.stringMatching(/tunnel +█{30} 300.0 Mbit/),
  ]);
});
