// `on-demand`, between real daemons in virtual time.
import { expect, test } from 'vitest';
import { PeerHistory } from '../../../../src/features/on-demand/peer-history.ts';
import { Bottleneck } from '../../simulation/path.ts';
import { pass, secondsUntil, startBulk, startFlow, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

async function onDemand(settings = {}, options = {}) {
  const sim = await world({ kind: 'transparent', ...options });
  sim.alice.reload({ 'on-demand': ['*'], ...settings });
  const decisions = (host = sim.alice) =>
    Object.fromEntries(Object.entries(host.daemon.stats.pathDecisions).filter(([, count]) => count));
  return { ...sim, decisions, pathToBob: async () => (await sim.alice.status()).peers[0] };
}

test.for([0, 0.3, 0.6, 0.9])(
  'a flow just above the threshold that begins at %d s is acted on within 4 s',
  async (at) => {
    const { alice } = await onDemand();
    await pass(at);
    startFlow(alice, alice.peer, 560);
    expect(await secondsUntil(() => alice.tunnels.length > 0)).toBeLessThan(4);
  },
);

test('light traffic and single bursts bring no tunnel', async () => {
  const { alice, decisions, pathToBob } = await onDemand();
  const flow = startFlow(alice, alice.peer, 400);
  await pass(10);
  for (let burst = 0; burst < 5; burst++) {
    flow.kbps = 1e6;
    await pass(0.5);
    flow.kbps = 0;
    await pass(2.75);
  }
  expect([decisions(), (await pathToBob()).reason]).toEqual([{}, 'there is no sustained traffic above 500 kbit/s']);
});

test('any traffic keeps a tunnel, idle-seconds end it, and new traffic brings another', async () => {
  const { alice, bob, decisions, pathToBob } = await onDemand({ 'idle-seconds': 4 });
  const flow = startFlow(alice, bob, 5000);
  await secondsUntil(() => decisions().kept, 20);
  expect(await pathToBob()).toMatchObject({ path: 'tunnel', reason: expect.stringMatching(/the tunnel carried/) });
  flow.kbps = 0.1;
  expect(await flow.waysWithin(6)).toBe('tunnel');
  flow.stop();
  expect(await secondsUntil(() => bob.tunnels.length === 0)).toBeGreaterThan(4);
  startFlow(alice, bob, 5000);
  await secondsUntil(() => alice.wayTo() === 'bob', 5);
  expect(decisions()).toEqual({ started: 2, kept: 1, idle: 1 });
});

test('a slower tunnel goes on both hosts, stays away after a reload, and is tried again when a path changes', async () => {
  const { internet, alice, bob, decisions, pathToBob } = await onDemand();
  bob.reload({ 'on-demand': ['*'], 'on-demand-kbps': 1e6 });
  internet.direct.set({ bottleneck: new Bottleneck(15_000) }, alice);
  internet.tailnet.set({ bottleneck: new Bottleneck(20_000) }, alice);
  const flow = startBulk(alice);
  await secondsUntil(() => decisions().slower, 40);
  alice.reload({});
  await pass(1);
  expect(await flow.waysWithin(25)).not.toContain('tunnel');
  expect([decisions(), decisions(bob), bob.tunnels]).toEqual([{ started: 1, slower: 1 }, { slower: 1 }, []]);
  const { reason } = await pathToBob();
  expect(reason).toMatch(/^the tunnel carried 1[34]\.\d Mbit\/s, against 1[89]\.\d Mbit\/s on Tailscale$/);
  for (const host of [alice, bob])
    expect((await host.status()).peers).toMatchObject([{ path: 'tailscale', reasonCode: 'slower', reason }]);
  alice.tailscaled.path = { address: '198.51.100.2', port: 41641 };
  await secondsUntil(() => decisions().started === 2, 14);
});

test('wireguard-go does not displace a direct Tailscale, and the log says so once', async () => {
  const { alice, decisions } = await onDemand({}, { backend: 'userspace' });
  alice.tailscaled.path = { address: '198.51.100.2', port: 41641 };
  expect(await startFlow(alice, alice.peer, 1000).waysWithin(30)).toBe('tailscale');
  expect([decisions(), alice.lines]).toEqual([{ declined: 1 }, [expect.stringMatching('has no kernel WireGuard')]]);
});

test('a tunnel that root then asks for on the other host stays when it is idle', async () => {
  const { alice, bob, decisions, pathToBob } = await onDemand({ 'idle-seconds': 2 });
  const flow = startFlow(alice, bob, 5000);
  await secondsUntil(() => decisions().kept, 20);
  bob.upgrade();
  flow.stop();
  await pass(6);
  expect(await pathToBob()).toMatchObject({ path: 'tunnel', reason: '"upgrade" or "auto" asked for the tunnel' });
});

test.for([
  ['a peer without a daemon', (history, _paths, now) => history.noteFailure('No.', undefined, now), 24, [5, 13]],
  ['a punch that fails', (history, paths, now) => history.noteFailure('No.', paths, now), 4, [8, 12]],
  [
    'a slow tunnel',
    (history, paths, now) => [history.noteSlower('No.', now), history.notePathsOfObstacle(paths)],
    4,
    [8, 12],
  ],
])('paths that change all the time bring few attempts on %s', ([, fail, hours, [least, most]]) => {
  const history = new PeerHistory();
  let attempts = 0;
  for (let now = 0; now < hours * 3_600_000; now += 10_000) {
    if (!history.mayStart(String(now), now)) continue;
    attempts++;
    fail(history, String(now), now);
  }
  expect(attempts).toBeGreaterThanOrEqual(least);
  expect(attempts).toBeLessThanOrEqual(most);
});
