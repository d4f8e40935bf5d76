// Noticing and repairing a dead path, between two real daemons in virtual time.
import { expect, test, vi } from 'vitest';
import { onCall } from '../../../src/daemon/calls.ts';
import { finish, pass, useVirtualTime, world } from '../simulation/world.ts';

useVirtualTime();

test('an idle tunnel costs each side about a packet per 10 s', async () => {
  const { alice, bob } = await world();
  await finish(alice.upgrade());
  await pass(10);
  const sent = () => [alice, bob].map((host) => host.device().counters.txPackets);
  const before = sent();
  await pass(100);
  for (const [index, count] of sent().entries()) expect(count - before[index]).toBeLessThanOrEqual(11);
});

test('a lost first handshake costs one second', async () => {
  const { internet, alice } = await world();
  const send = internet.send.bind(internet);
  const initiations: number[] = [];
  vi.spyOn(internet, 'send').mockImplementation((from, to, packet) => {
    if (packet.kind !== 'initiation' || initiations.push(performance.now()) > 1) send(from, to, packet);
  });
  await finish(alice.upgrade());
  expect(initiations.map((at) => Math.round((at - initiations[0]) / 1000))).toEqual([0, 1]);
});

test.for([
  ['busy', 'alice', 3],
  ['busy', 'bob', 3],
  ['idle', 'alice', 30],
] as const)('a %s tunnel that goes deaf to %s is noticed within %i s', async ([load, side, seconds]) => {
  const sim = await world();
  await finish(sim.alice.upgrade());
  if (load === 'busy') sim.traffic(sim.alice);
  await pass(7.3);
  sim.killFlowFrom(sim[side]);
  await pass(seconds);
  expect(sim.journal.join()).toContain('is recovering');
  await pass(2);
  expect(sim.journal.join()).toContain('is back');
});

test.for([0, 1, 2])('loss of one in five and 300 ms of delay are no reason to recover (seed %i)', async (seed) => {
  const { internet, alice, journal, traffic } = await world({ seed });
  await finish(alice.upgrade());
  await pass(1);
  Object.assign(internet, { loss: 0.2, delayMs: 300 });
  const { port } = alice.tunnels[0].path;
  await pass(300);
  traffic(alice);
  await pass(120);
  expect(alice.tunnels[0].path.port).toBe(port);
  expect(journal.join()).not.toContain('both ways');
});

test("a tunnel outlasts the peer's daemon, until WireGuard itself falls silent", async () => {
  const { internet, alice, bob } = await world();
  await finish(alice.upgrade());
  await pass(2);
  bob.crash();
  await pass(900);
  expect([alice.tunnels.length, alice.traffic().by]).toEqual([1, 'tunnel']);
  internet.isCut = true;
  await pass(50);
  expect(alice.tunnels).toHaveLength(1);
  await pass(140);
  expect(alice.tunnels).toEqual([]);
});

test('a peer whose every answer is "unreachable" is not called at full speed', async () => {
  const { alice, bob, traffic, killFlowFrom } = await world();
  await finish(alice.upgrade());
  traffic(alice);
  await pass(2);
  let calls = 0;
  bob.tap = (wire, purpose) => {
    calls += Number(purpose === 'talk');
    wire.send(JSON.stringify({ type: 'error', code: 'peer-unreachable', message: '', hint: '' }));
    return { ...wire, send: vi.fn(), listen: vi.fn() };
  };
  bob.mayCall = false;
  killFlowFrom(alice);
  await pass(12);
  expect(calls).toBeGreaterThan(5);
  expect(calls).toBeLessThan(30);
});

test('each try is a window of 30 s, to recover and then to recreate', async () => {
  const { internet, alice, traffic } = await world();
  await finish(alice.upgrade({ 'recover-tries': 2, 'recreate-tries': 2 }));
  traffic(alice);
  await pass(2);
  internet.isCut = true;
  await pass(59);
  expect((await alice.shown()).triesLeft).toBe(1);
  await pass(5);
  expect(alice.tunnels).toEqual([]);
  await pass(55);
  expect((await alice.status()).ended).toMatchObject([{ returning: true }]);
  await pass(40);
  expect((await alice.status()).ended).toMatchObject([{ returning: false }]);
});

test('the last try does not end in the middle of a repair', async () => {
  const { internet, alice, bob, traffic, killFlowFrom } = await world();
  Object.assign(bob.peerFiles.alice, { 'recover-tries': 1 });
  await finish(alice.upgrade({ 'recover-tries': 1 }));
  traffic(alice);
  await pass(2);
  killFlowFrom(alice);
  internet.isCut = true;
  await pass(27);
  Object.assign(internet, { isCut: false, delayMs: 500 });
  await pass(5.5);
  expect((await alice.shown()).triesLeft).toBe(0);
  await pass(30);
  expect([alice.tunnels.length, bob.tunnels.length, alice.traffic().by]).toEqual([1, 1, 'tunnel']);
});

test('repairs that keep failing do not outlast the tries', async () => {
  const { internet, alice, bob, traffic } = await world();
  await finish(alice.upgrade());
  traffic(alice);
  await pass(2);
  vi.spyOn(internet, 'send').mockReturnValue();
  internet.delayMs = 1000;
  await pass(85);
  expect(alice.tunnels).toHaveLength(1);
  await pass(75);
  expect([alice.tunnels, bob.tunnels]).toEqual([[], []]);
});

test('a recovery cannot be replayed, or made without the keys', async () => {
  const { internet, alice, bob } = await world();
  await finish(alice.upgrade());
  await pass(2);
  const said: string[] = [];
  const wires = internet.wires.bind(internet);
  const tap = vi.spyOn(internet, 'wires').mockImplementation((purpose) => {
    const [ours, theirs] = wires(purpose);
    return [{ ...ours, send: (text) => said.push(text) && ours.send(text) }, theirs];
  });
  await finish(alice.command({ command: 'recover', name: 'bob' }));
  tap.mockRestore();

  const [ours, theirs] = wires('talk');
  const replies = [];
  ours.listen((text) => replies.push(JSON.parse(text)), vi.fn());
  onCall(bob.daemon, { wire: theirs, pair: await bob.daemon.tailnet.identify(alice.address) }, 'talk');
  for (const text of said) ours.send(text);
  await pass(5);
  expect(replies).toMatchObject([{ type: 'challenge' }, { type: 'error', code: 'key-mismatch' }]);
});
