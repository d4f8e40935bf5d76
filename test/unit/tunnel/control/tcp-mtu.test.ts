import { expect, test } from 'vitest';
import { TABLE } from '../../../../src/routing/numbers.ts';
import { finish, pass, secondsUntil, startFlow, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

/** As the kernel has it. */
const mtuOf = (host) => host.wanted.routes.find(({ table }) => table === TABLE.largerTcp)?.mtu ?? 1280;

async function pair(prepare = (_sim) => undefined) {
  const sim = await world({ kind: 'transparent' });
  prepare(sim);
  await finish(sim.alice.upgrade());
  await pass(2);
  return sim;
}

/** TCP, whose packets are as large as its route allows. */
function startTcp(from) {
  setInterval(() => from.sendPacket(from.peer, {}, mtuOf(from), () => undefined, 5), 100);
}

test('both hosts use what the path carries, and say so', async () => {
  const { alice, bob } = await pair();
  expect([alice, bob].map(mtuOf)).toEqual([1440, 1440]);
  expect(await bob.shown()).toMatchObject({ pathMtu: 1500, tcpMtu: 1440, mtu: 1280 });
});

test.for([
  ['the setting is off', ({ bob }) => bob.reload({ 'use-path-mtu': false })],
  [
    'a filter may forward past netfilter',
    ({ bob }) => Object.assign(bob, { tailscaleLink: { ...bob.tailscaleLink, hasIngressFilters: true } }),
  ],
  ['a firewall stops probes', ({ bob }) => Object.assign(bob, { dropsProbes: true })],
] as const)('neither host does if on one of them %s', async ([, prepare]) => {
  const { alice, bob } = await pair(prepare);
  await secondsUntil(() => alice.traffic().by === 'tunnel', 20);
  await pass(3);
  expect([alice, bob].map(mtuOf)).toEqual([1280, 1280]);
});

test.for(['alice', 'bob'])('when the way from %s shrinks, only its packets do, and they grow again', async (name) => {
  const sim = await pair();
  const [host, other] = [sim[name], sim[name].peer];
  startTcp(host);
  await pass(3);
  sim.internet.direct.set({ mtu: 1410 }, host);
  expect(await secondsUntil(() => mtuOf(host) === 1280, 20)).toBeLessThan(3);
  await secondsUntil(() => mtuOf(host) === 1344, 20);
  // The search for a larger size goes on, and its lost probes must not count against the tunnel.
  await pass(20);
  expect([host.traffic().by, mtuOf(other), host.daemon.stats.fallbacks]).toEqual(['tunnel', 1440, 0]);
  sim.internet.direct.set({}, host);
  await secondsUntil(() => mtuOf(host) === 1440, 170);
});

test('chance loss does not shrink them, and a sound path is not probed again', async () => {
  const { alice, internet } = await pair();
  const { probes } = alice.daemon;
  const exchange = probes.exchange.bind(probes);
  let exchanges = 0;
  probes.exchange = (...args) => ++exchanges && exchange(...args);
  startTcp(alice);
  await pass(4);
  exchanges = 0;
  await pass(5);
  expect(exchanges).toBe(0);
  internet.direct.set({ loss: 0.02 }, alice);
  await secondsUntil(() => exchanges > 2, 60);
  await pass(1);
  expect(mtuOf(alice)).toBe(1440);
});

test('traffic on Tailscale has its MTU, and a tunnel that did harm returns without larger packets', async () => {
  const { alice, internet } = await pair();
  startFlow(alice, alice.peer, 800, {}, 1000);
  await pass(3);
  internet.direct.set({ policer: { above: 500, bytesPerSecond: 60_000 } }, alice);
  await secondsUntil(() => alice.traffic().reason.code === 'lossy', 20);
  await pass(0.1);
  expect(mtuOf(alice)).toBe(1280);
  internet.direct.set({}, alice);
  await secondsUntil(() => alice.traffic().by === 'tunnel', 120);
  await pass(10);
  expect(mtuOf(alice)).toBe(1280);
});

test('while traffic is only diverted, the route has the MTU of Tailscale, and the proof stands', async () => {
  const { alice } = await pair();
  const sizes = [];
  for (const path of ['tailscale', undefined]) {
    alice.daemon.controllers.tell(alice.tunnels[0], { type: 'measuring', path });
    await pass(0.01);
    sizes.push(mtuOf(alice));
  }
  expect(sizes).toEqual([1280, 1440]);
});

test('probes that their route would fragment prove nothing', async () => {
  const { alice, bob } = await pair(({ alice }) => {
    const { wayOut } = alice.daemon.queries;
    alice.daemon.queries.wayOut = async (flow) => (flow.sourcePort === 642 ? { mtu: 1280 } : wayOut(flow));
  });
  expect([alice, bob].map(mtuOf)).toEqual([1280, 1440]);
});
