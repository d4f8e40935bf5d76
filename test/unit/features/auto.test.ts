import { expect, test, vi } from 'vitest';
import type { Host } from '../simulation/host.ts';
import { finish, pass, secondsUntil, startFlow, useVirtualTime, world } from '../simulation/world.ts';

useVirtualTime();

/** Every host accepts every other. */
async function willing(withCarol = false) {
  const sim = await world({ kind: 'transparent', withCarol });
  return sim;
}

const untilCarrying = (host: Host, seconds = 3) => secondsUntil(() => host.wayTo() === host.peer.name, seconds);

/** The seconds from now at which the host calls a peer about a tunnel. */
function watchCalls(host: Host) {
  const began = performance.now();
  const calls: number[] = [];
  host.tap = (wire) => ({
    ...wire,
    send(text) {
      if (text.includes('"offer"')) calls.push((performance.now() - began) / 1000);
      wire.send(text);
    },
  });
  return calls;
}

async function reboot(host: Host) {
  host.crash();
  host.loseMemory();
  await finish(host.start());
}

test('auto keeps a tunnel to each peer that matches, for as long as it does', async () => {
  const { alice, bob, carol, announce } = await willing(true);
  bob.tailscaled.node.tags = ['tag:server'];
  alice.reload({ auto: ['tag:server'] });
  await untilCarrying(alice);
  expect((await alice.status()).tunnels).toMatchObject([{ peer: 'bob', kind: 'transparent', onDemand: false }]);

  const [{ createdAt }] = alice.tunnels;
  alice.kernel.remove('bob');
  await secondsUntil(() => alice.tunnels[0]?.createdAt > createdAt, 5);
  await untilCarrying(alice);

  [bob.tailscaled.node.tags, carol.tailscaled.node.tags] = [[], ['tag:server']];
  announce();
  await secondsUntil(() => alice.wayTo(carol) === 'carol' && bob.tunnels.length === 0, 4);
  expect(alice.wayTo(bob)).toBe('tailscale');
});

test.for([
  ['is offline', { online: false }],
  ['does not run Linux', { os: 'windows' }],
  ['has expired', { expired: true }],
  ['is not signed', { isUnsigned: true }],
  ['is shared in from another tailnet', { fullName: 'bob.other.ts.net' }],
] as const)('auto does not ask a peer that %s', async ([, fields]) => {
  const { alice, bob } = await willing();
  Object.assign(bob.tailscaled.node, fields);
  const calls = watchCalls(alice);
  alice.reload({ auto: ['*'] });
  await pass(3);
  expect([calls, alice.tunnels]).toEqual([[], []]);
});

test('auto does not make a configured tunnel, although both hosts have a peer file', async () => {
  const { alice, bob } = await world();
  bob.reload({ accept: ['*'] });
  alice.reload({ auto: ['*'] });
  await pass(3);
  expect([alice.tunnels, bob.tunnels]).toEqual([[], []]);
});

test('a peer that refuses is asked ever more rarely, with one log line, and a reload starts afresh', async () => {
  const { alice, bob } = await willing();
  bob.reload({ accept: [] });
  const calls = watchCalls(alice);
  alice.reload({ auto: ['bob'] });
  await pass(100);
  const pauses = calls.slice(1).map((at, index) => at - calls[index]);
  expect(pauses).toHaveLength(3);
  for (const [index, pause] of pauses.entries()) expect(pause / 4 ** (index + 1)).toBeGreaterThan(0.5);
  expect(alice.lines).toEqual([expect.stringContaining('Not upgrading bob for now: bob says: bob has not allowed')]);
  bob.reload({ accept: ['alice'] });
  alice.reload({});
  await untilCarrying(alice);
});

test('a peer without the daemon is not worth a log line, and is asked at once when it is back online', async () => {
  const { alice, bob, announce } = await willing();
  bob.crash();
  alice.reload({ auto: ['bob'] });
  await pass(30);
  expect(alice.lines).toEqual([]);
  await finish(bob.start());
  for (const online of [false, true]) {
    bob.tailscaled.node.online = online;
    announce();
    await pass(1.1);
  }
  await untilCarrying(alice, 1);
});

test.for(['alice', 'bob'])(
  "down on %s overrides alice's auto, across reboots, until the next upgrade",
  async (name) => {
    const sim = await willing();
    const { alice, bob } = sim;
    alice.reload({ auto: ['bob'] });
    await untilCarrying(alice);
    await finish(sim[name].down());
    await pass(2);
    expect([alice.tunnels, bob.tunnels]).toEqual([[], []]);
    for (const host of [bob, alice]) await reboot(host);
    const calls = watchCalls(alice);
    await pass(5);
    expect([alice.tunnels, bob.tunnels, calls.length > 0]).toEqual([[], [], name === 'bob']);

    // The hold goes whichever host runs the command, and stays gone.
    await finish(alice.upgrade());
    await pass(0.5);
    expect([alice.daemon.holds.all(), bob.daemon.holds.all()]).toEqual([[], []]);
    for (const host of [bob, alice]) await reboot(host);
    await untilCarrying(alice);
  },
);

test('a shutdown places no hold', async () => {
  const { alice } = await willing();
  alice.reload({ auto: ['bob'] });
  await untilCarrying(alice);
  const removals = vi.spyOn(alice.disk, 'delete');
  await finish(alice.down(true));
  await untilCarrying(alice);
  await pass(0.2);
  expect(removals.mock.calls.join()).not.toContain('holds');
});

test.for([
  ['does not select the peer', ['carol'], ['*']],
  ['selects a peer that does not accept this host', ['bob'], []],
] as const)('heavy traffic makes no tunnel if on-demand %s', async ([, selectors, accept]) => {
  const { alice, bob } = await willing();
  bob.reload({ accept });
  alice.reload({ 'on-demand': selectors });
  const calls = watchCalls(alice);
  startFlow(alice, bob, 5000);
  await pass(5);
  expect([alice.tunnels, bob.tunnels, calls.length]).toEqual([[], [], selectors[0] === 'bob' ? 1 : 0]);
});
