import { defineConfig } from 'vitest/config';

const inLab = (name: string, groupOrder: number, minutes: number, more = {}) => ({
  test: {
    name,
    include: [`test/${name}/**/*.test.ts`],
    globalSetup: 'test/lab/build-product.ts',
    testTimeout: minutes * 60_000,
    hookTimeout: minutes * 60_000,
    fileParallelism: false,
    sequence: { groupOrder },
    ...more,
  },
});

/** Labs of namespace hosts mostly wait, so two cores can run several. */
const SIDE_BY_SIDE = { fileParallelism: true, maxWorkers: 2, maxConcurrency: 3 };

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          name: 'unit',
          include: ['test/unit/**/*.test.ts'],
          testTimeout: process.env.FUZZ_RUNS ? 0 : 60_000,
          isolate: false,
          // The simulation makes much short-lived garbage, and with V8's defaults, collecting it takes a fifth of the CPU time.
          execArgv: ['--min-semi-space-size=64', '--max-semi-space-size=64', '--single-threaded-gc'],
        },
      },
      inLab('scenarios', 1, 4, SIDE_BY_SIDE),
      inLab('stand-in', 2, 4, {
        ...SIDE_BY_SIDE,
        include: ['test/scenarios/{acls,transparent}.test.ts'],
        env: { LOCAL_API: 'stand-in', SEEDS: '3' },
      }),
      inLab('vm', 3, 8),
      inLab('long', 4, 12),
    ],
  },
});
