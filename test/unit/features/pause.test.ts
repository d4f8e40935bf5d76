// Steering a pair of real daemons, in virtual time.
import { expect, test } from 'vitest';
import { onTailnetChange } from '../../../src/daemon/wiring.ts';
import { finish, pass, secondsUntil, startFlow, upgraded, useVirtualTime, world } from '../simulation/world.ts';
import { Rig } from '../tunnel/control/rig.ts';

useVirtualTime();

const pause = (host, names = [], seconds = undefined) => finish(host.command({ command: 'pause', names, seconds }));
const resume = (host, names = []) => finish(host.command({ command: 'resume', names }));
const bothGoBy = (way, ...hosts) => secondsUntil(() => hosts.every((host) => host.traffic()?.by === way), 90);

test.for(['alice', 'bob'])(
  'a pause on %s moves both directions, outlasts a restart, and can be undone',
  async (name) => {
    const sim = await upgraded({ kind: 'transparent' });
    const { alice, bob, [name]: host } = sim;
    const [{ id }] = alice.tunnels;
    await pause(host);
    expect(host.wayTo()).toBe('tailscale');
    await bothGoBy('tailscale', alice, bob);
    expect([(await alice.shown()).reasonCode, (await bob.shown()).reasonCode]).toEqual(['paused', 'paused']);
    host.crash();
    await finish(host.start());
    expect(await startFlow(alice).waysWithin(5)).toBe('tailscale');
    expect((await host.status()).holds).toEqual([{ kind: 'pause', peer: null, peerId: null, until: null }]);
    await expect(resume(host, [host.peer.name])).rejects.toMatchObject({ code: 'usage' });
    expect(await resume(host)).toHaveLength(1);
    await bothGoBy('tunnel', alice, bob);
    expect([alice.tunnels[0].id, await resume(host)]).toEqual([id, []]);
  },
);

test('a pause of one peer spares the others, starts no tunnel, and ends by itself', async () => {
  const { alice, bob, carol } = await world({ kind: 'transparent', withCarol: true });
  await pause(alice, ['bob'], 20);
  alice.reload({ auto: ['*'] });
  await pass(15);
  expect([bob.tunnels.length, carol.traffic().by]).toEqual([0, 'tunnel']);
  expect(await bothGoBy('tunnel', bob)).toBeLessThan(8);
  expect([(await alice.status()).holds, [...alice.disk.keys()].filter((path) => path.includes('pauses'))]).toEqual([
    [],
    [],
  ]);
});

test('"down" says that it holds, and "resume" hands the peer back, also where only the other host asks', async () => {
  const { alice, bob } = await world({ kind: 'transparent' });
  alice.reload({ auto: ['*'] });
  await bothGoBy('tunnel', alice, bob);
  expect(await finish(bob.down())).toMatchObject({ held: ['alice'] });
  await pass(600);
  expect([bob.tunnels, (await bob.status()).holds]).toMatchObject([[], [{ kind: 'down', peer: 'alice' }]]);
  expect(await finish(bob.command({ command: 'metrics' }))).toContain('wirescale_held{kind="down",peer="alice"} 1');
  await resume(bob, ['alice']);
  expect(await bothGoBy('tunnel', alice, bob)).toBeLessThan(65);
});

test('uninstalling leaves no hold', async () => {
  const { alice, bob } = await world({ kind: 'transparent' });
  alice.reload({ auto: ['*'] });
  await bothGoBy('tunnel', alice, bob);
  await finish(alice.command({ command: 'down', name: null, suspend: false, isUninstalling: true }));
  await pass(10);
  expect(alice.tunnels).toEqual([]);
  alice.crash();
  alice.loseMemory();
  await finish(alice.start());
  await bothGoBy('tunnel', alice, bob);
});

test('on-demand moves the tailnet traffic of a peer that has a configured tunnel', async () => {
  const { alice, bob } = await upgraded({ kind: 'configured' });
  alice.reload({ 'on-demand': ['*'] });
  bob.reload({ accept: ['alice'] });
  startFlow(alice, bob, 2000);
  await secondsUntil(() => alice.wayTo() === 'bob-ts', 10);
  expect(bob.tunnels.map(({ kind }) => kind)).toEqual(['configured', 'transparent']);
});

test("status notices a peer file that has changed, and tells none of the file's values", async () => {
  const { alice, bob } = await upgraded({ kind: 'configured' }, { 'iptables-accept': true });
  expect([(await alice.shown()).fileChange, (await bob.shown()).fileChange]).toEqual([null, null]);
  bob.peerFiles.alice = { ...bob.peerFiles.alice, 'iptables-forward': true, PostUp: ['secret'] };
  expect((await bob.shown()).fileChange).toBe('has changed PostUp, iptables-forward');
  alice.peerFiles.bob = undefined;
  expect((await alice.shown()).fileChange).toBe('has been removed');
});

test('"alice@" accepts the one user whose address begins so, and nobody once there are two', async () => {
  const { alice, bob, carol } = await world({ kind: 'no consent', withCarol: true });
  bob.reload({ accept: ['user:alice@'] });
  await finish(alice.upgrade());
  await expect(finish(carol.upgrade({}, bob))).rejects.toMatchObject({ code: 'no-peer-file' });
  carol.tailscaled.node.user = 'alice@elsewhere.example';
  await expect(finish(carol.upgrade({}, bob))).rejects.toMatchObject({ code: 'no-peer-file' });
  onTailnetChange(bob.daemon);
  await secondsUntil(() => bob.tunnels.length === 0, 10);
});

test("a pause declines an older peer's tests, which alone keeps that peer's traffic on Tailscale", () => {
  const rig = Rig.carrying();
  const declines = (isOn: boolean) => rig.tell({ type: 'pause', isOn }).controller.fallback.declinesTests;
  expect([declines(true), declines(false)]).toEqual([true, false]);
});
