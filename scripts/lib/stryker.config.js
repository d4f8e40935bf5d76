// Stryker's settings for scripts/mutate, which names one group in GROUP.

/** `mutate` is the code to change, and `tests` the unit tests that must notice. Both are globs. */
export const GROUPS = {
  identity: {
    mutate: [
      'src/tailnet/{tailnet,identity,pins,known-tailnets}.ts',
      'src/config/{selectors,read-file}.ts',
      'src/daemon/{peer,local}-server.ts',
    ],
    tests: [
      'test/unit/tailnet/{tailnet,identity,pins,known-tailnets}.test.ts',
      'test/unit/config/{selectors,read-file}.test.ts',
      'test/unit/daemon/{peer,local}-server.test.ts',
    ],
  },
  consent: {
    mutate: ['src/tunnel/negotiate/{consent,release}.ts', 'src/tunnel/state/holds.ts'],
    tests: [
      'test/unit/tunnel/negotiate/{consent,release}.test.ts',
      'test/unit/features/auto.test.ts',
      'test/unit/protocol/capabilities.test.ts',
    ],
  },
  revocation: {
    mutate: ['src/tunnel/supervise/revocation.ts'],
    tests: ['test/unit/tunnel/supervise/revocation.test.ts'],
  },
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
  lease: {
    mutate: ['src/tunnel/acls/*.ts'],
    tests: ['test/unit/tunnel/acls/*.test.ts'],
  },
  'exit-node': {
    mutate: ['src/features/exit-node/{feature,eligibility,device-settings}.ts'],
    tests: ['test/unit/features/exit-node/feature.test.ts'],
  },
  fallback: {
    mutate: ['src/tunnel/control/{fallback,standing,tcp-tests}.ts'],
    tests: ['test/unit/tunnel/control/{fallback,verdicts}.test.ts'],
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
