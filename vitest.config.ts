import { defineConfig } from 'vitest/config';

const inLab = (name: string, groupOrder: number, minutes: number) => ({
  test: {
    name,
    include: [`test/${name}/**/*.test.ts`],
    globalSetup: 'test/lab/build-product.ts',
    testTimeout: minutes * 60_000,
    hookTimeout: minutes * 60_000,
    fileParallelism: false,
    maxConcurrency: 4,
    sequence: { groupOrder },
  },
});

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          name: 'unit',
          include: ['test/unit/**/*.test.ts'],
          testTimeout: process.env.FUZZ_RUNS ? 0 : 60_000,
          isolate: false,
        },
      },
      inLab('scenarios', 1, 4),
      inLab('vm', 2, 8),
      inLab('long', 3, 12),
    ],
  },
});
