// Stryker's settings for scripts/mutate, which names one group in GROUP.

/** `mutate` is the code to change, and `tests` the unit tests that must notice. Both are globs. */
export const GROUPS = {
  filter: {
    mutate: ['src/tailnet/{packet-filter,policy}.ts'],
    tests: ['test/unit/tailnet/{packet-filter,policy}.test.ts', 'test/unit/routing/splice/*.test.ts'],
  },
  rules: {
    mutate: ['src/routing/splice/*.ts', 'src/routing/guard.ts'],
    tests: [
      'test/unit/routing/{guard,rulesets}.test.ts',
      'test/unit/routing/splice/*.test.ts',
      'test/unit/host/firewall/table-edits.test.ts',
    ],
  },
  'kill-switch': {
    mutate: ['src/features/exit-node/{firewall,routes}.ts'],
    tests: ['test/unit/features/exit-node/{firewall,routes}.test.ts'],
  },
};

const name = process.env.GROUP;
if (name && !GROUPS[name])
  throw new Error(`There is no group "${name}". Choose from: ${Object.keys(GROUPS).join(', ')}.`);

export default {
  mutate: GROUPS[name]?.mutate,
  testRunner: 'vitest',
  vitest: { configFile: 'scripts/lib/stryker.vitest.js', related: false },
  coverageAnalysis: 'perTest',
  thresholds: { high: 90, low: 90, break: 90 },
  concurrency: Number(process.env.JOBS ?? 2),
  reporters: ['progress-append-only', 'clear-text'],
  clearTextReporter: { reportTests: false, logTests: false },
  ignorePatterns: ['dist', 'lab-logs', 'release'],
  // Stryker would rewrite tsconfig.json through an API that TypeScript 7 no longer has.
  tsconfigFile: '',
  disableTypeChecks: false,
};
