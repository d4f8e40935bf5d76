import { expect, test } from 'vitest';
import { formatRoute, formatRule } from '../../../../src/routing/model.ts';
import { TAILSCALE_MTU_BIT } from '../../../../src/routing/numbers.ts';
import { mayTakeLarger } from '../../../../src/routing/splice/outlet.ts';
import { ALICE, ALICE6, BARE_LINK, SELF, SELF6, splicedHost, splicePlan } from '../../support/hosts.ts';

const OWN = { from: SELF, to: ALICE, dport: 80, oif: 'tailscale0' };

test('only a peer that allows larger packets gets routes, and probes may be larger than TCP', async () => {
  const { routes, rules } = await splicePlan({}, { alice: { sizes: { limit: 8928, tcp: 1440 } } });
  expect(routes.map(formatRoute)).toEqual([
    `route ${ALICE}/32 dev tailscale0 mtu 1440 advmss 8888 table 2693596023`,
    `route ${ALICE}/32 dev tailscale0 mtu 8928 table 2693596024`,
    `route ${ALICE6}/128 dev tailscale0 mtu 1440 advmss 8868 table 2693596023`,
    `route ${ALICE6}/128 dev tailscale0 mtu 8928 table 2693596024`,
  ]);
  expect(rules.slice(0, 2).map(formatRule)).toEqual([
    'IPv4 rule 5269: fwmark 0x0/0x4000000 iif lo ipproto tcp lookup 2693596023',
    'IPv4 rule 5269: iif lo ipproto udp sport 642 lookup 2693596024',
  ]);
  expect(await splicePlan({})).toMatchObject({ routes: [], rules: [] });
});

test.for([
  ["this host's own", {}, undefined],
  ['one that leaves by another link', { oif: 'eth0', iif: 'docker0' }, undefined],
  ['a packet that is no SYN', { iif: 'docker0', flags: ['ack'] }, undefined],
  ["a container's", { iif: 'docker0' }, 1240],
  ["a container's answer", { iif: 'docker0', flags: ['syn', 'ack'] }, 1240],
  ["a container's over IPv6", { iif: 'docker0', from: SELF6, to: ALICE6 }, 1220],
  ['one for a published port', { from: ALICE, to: '172.17.0.2', iif: 'tailscale0', oif: 'docker0' }, 1240],
  ["the daemon's call", { dport: 642 }, 1240],
  ['the load of bench', { sport: 634, dport: 642 }, undefined],
  ["the daemon's answer", { sport: 642, flags: ['syn', 'ack'] }, 1240],
] as const)('the MSS of a connection: %s', async ([, packet, mss]) => {
  expect((await splicedHost({})).run('postrouting', { ...OWN, ...packet }).mss).toBe(mss);
});

test('a host that allows no larger packets clamps nothing', async () => {
  const host = await splicedHost({}, { allowsLarger: false });
  expect(host.run('postrouting', { ...OWN, iif: 'docker0' }).mss).toBeUndefined();
});

test("once the lease has lapsed, one large packet of each connection takes Tailscale's route", async () => {
  const host = await splicedHost({});
  const markOf = (packet = {}) => host.run('output', { ...OWN, flags: ['ack'], length: 1440, ...packet }).mark;
  expect(markOf()).toBe(0);
  host.clock.ms += 5000;
  expect([markOf({ length: 1280 }), markOf({ oif: 'eth0' }), markOf({ protocol: 'udp' })]).toEqual([0, 0, 0]);
  expect([markOf(), markOf(), markOf({ sport: 50_001 })]).toEqual([TAILSCALE_MTU_BIT, 0, TAILSCALE_MTU_BIT]);
  expect(host.run('postrouting', OWN).mss).toBe(1240);
});

test.for([{ mtu: 1400 }, { hasIngressFilters: true }, { hasEgressFilters: true }, { hasXdp: true }])(
  'a link with %o keeps its own MTU',
  (change) => expect([BARE_LINK, { ...BARE_LINK, ...change }].map(mayTakeLarger)).toEqual([true, false]),
);
