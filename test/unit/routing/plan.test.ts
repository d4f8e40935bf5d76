import { expect, test } from 'vitest';
import { TABLE } from '../../../src/routing/numbers.ts';
import { planHost } from '../../../src/routing/plan.ts';

const tunnel = (name: string, allowedIps: string[], more = {}) => ({
  interface: name,
  addresses: ['10.9.0.1/32'],
  allowedIps,
  table: 'auto',
  ...more,
});
const plan = (...routed) =>
  planHost(
    { links: routed.map((each) => each.interface), routed, ports: [{ port: 4000 }], uplinks: [] },
    {
      mainRoutes: [],
      foreignRules: [],
      tailscaleLink: 'tailscale0',
      ownAddresses: [],
      stableSources: [],
      families: [4, 6],
    },
    [],
  );

test('nothing goes into main, not even the subnet of an address', () => {
  expect(plan(tunnel('bob', ['10.1.0.0/16'], { addresses: ['10.9.0.1/24'] })).routes).toEqual([
    { destination: '10.1.0.0/16', device: 'bob', table: TABLE.tunnels },
    { destination: '10.9.0.0/24', device: 'bob', table: TABLE.tunnels },
  ]);
});

test("every rule comes after the first for Tailscale's own packets, and every jump has a rule to land on", () => {
  const { rules } = plan(tunnel('bob', ['0.0.0.0/1', '10.0.0.1/32', '::/1', 'fd00::1/128']));
  expect(rules.filter(({ priority }) => priority <= 5210 || priority > 6000)).toEqual([]);
  for (const { family, action } of rules.filter(({ action }) => action.kind === 'goto')) {
    expect(rules).toContainEqual(expect.objectContaining({ family, priority: action.priority }));
  }
});

test('a longer prefix is looked up before a shorter one', () => {
  const lookups = plan(tunnel('bob', ['10.0.0.0/8']), tunnel('carol', ['10.1.0.0/16']))
    .rules.filter(({ action }) => action.shortestPrefix)
    .sort((a, b) => a.priority - b.priority)
    .map(({ action }) => [action.table, action.shortestPrefix]);
  expect(lookups).toEqual([16, 8].flatMap((length) => [52, 254, TABLE.tunnels].map((table) => [table, length])));
});
