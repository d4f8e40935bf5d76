import { expect, test } from 'vitest';
import { stableSources } from '../../../src/host/stable-addresses.ts';
import { stableSourceChains } from '../../../src/routing/stable-source.ts';

test('a path keeps its deprecated source address until it has moved, and new ones get the successor', () => {
  const addresses = [
    { address: '2001:db8::10/64', isDeprecated: true },
    { address: '2001:db8::20/64' },
    { address: '2001:db8::abcd/64', isTemporary: true },
  ].map((address) => ({ ...address, linkIndex: 2 }));
  const snapshot = { stableSources: stableSources([{ index: 2, name: 'eth0' }], addresses) };
  expect(
    stableSourceChains(snapshot, [[4000, 4000]])
      .flatMap(({ rules }) => rules)
      .join(),
  ).toContain('ip6 saddr != { 2001:db8::10, 2001:db8::20 } ip6 saddr set 2001:db8::20');
});
