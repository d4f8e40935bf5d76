import { expect, test } from 'vitest';
import { exitRoutes, exitRules } from '../../../../src/features/exit-node/routes.ts';
import { formatRoute, formatRule } from '../../../../src/routing/model.ts';
import { wantedWith } from '../../support/hosts.ts';
import { BLOCKED, EXIT, HOST } from './exit.ts';

test("an exit node's rules and routes, in the kernel's order", async () => {
  const plan = { rules: exitRules(EXIT, HOST), routes: exitRoutes(EXIT) };
  const { rules, routes } = wantedWith(HOST, [plan], { ports: [{ port: 4000 }] });
  const ordered = rules.toSorted((a, b) => a.family - b.family || a.priority - b.priority);
  const listing = [...ordered.map(formatRule), ...routes.map(formatRoute), ''].join('\n');
  await expect(listing).toMatchFileSnapshot('expected/routing.txt');
});

test('while the tunnel is gone, DNS and NTP skip the exit table too', () => {
  const working = exitRules(EXIT, HOST).map(formatRule);
  expect(
    exitRules(BLOCKED, HOST)
      .map(formatRule)
      .filter((rule) => !working.includes(rule)),
  ).toEqual([
    'IPv4 rule 5900: iif lo ipproto udp dport 53 goto 6000',
    'IPv4 rule 5900: iif lo ipproto udp dport 123 goto 6000',
    'IPv6 rule 5900: iif lo ipproto udp dport 53 goto 6000',
    'IPv6 rule 5900: iif lo ipproto udp dport 123 goto 6000',
  ]);
});

test.for([
  ['is gone', BLOCKED, ['0.0.0.0/0 unreachable', '::/0 unreachable']],
  ['has no kill switch', { ...EXIT, killSwitch: false }, ['0.0.0.0/0 alice', '::/0 alice']],
  ['is gone and has no kill switch', { ...BLOCKED, killSwitch: false }, []],
  [
    'carries only IPv4',
    { ...EXIT, killSwitch: false, addresses: ['10.9.0.1'] },
    ['0.0.0.0/0 alice', '::/0 unreachable'],
  ],
])('the routes of an exit node that %s', ([, exit, routes]) => {
  expect(exitRoutes(exit).map(({ destination, device }) => `${destination} ${device || 'unreachable'}`)).toEqual(
    routes,
  );
});
