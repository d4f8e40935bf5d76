import { expect, test, vi } from 'vitest';
import type { Host } from '../../simulation/host.ts';
import { finish, pass, secondsUntil, useVirtualTime, type WorldOptions, world } from '../../simulation/world.ts';

useVirtualTime();

const LOGGED_OUT = 'this node is logged out of the tailnet, or its key has expired';
const EXPIRED = 'the Tailscale key of bob has expired';

/** alice has a tunnel to bob. With a configured one, which costs little while idle, her reviews have come to rest too. */
async function connected(options: WorldOptions = {}, settings = {}) {
  const sim = await world(options);
  await finish(sim.alice.upgrade(settings));
  await pass(options.kind === 'transparent' ? 0.1 : 2.5);
  return sim;
}

const setNode = (host: Host, fields: object) => Object.assign(host.tailscaled.node, fields);
const ended = async (host: Host) => (await host.status()).ended;

test.for<[string, (alice: Host, bob: Host) => unknown, string]>([
  ['the peer is deleted', (_, bob) => Object.assign(bob.tailscaled, { isDeleted: true }), 'bob has left the tailnet'],
  ['another node gets its name and address', (_, bob) => setNode(bob, { id: 'other' }), 'bob has left the tailnet'],
  ['the peer is marked as expired', (_, bob) => setNode(bob, { expired: true }), EXPIRED],
  ['the peer is not signed', (_, bob) => setNode(bob, { isUnsigned: true }), 'tailnet lock has not signed bob'],
  ['this node is logged out', (alice) => Object.assign(alice.tailscaled, { state: 'NeedsLogin' }), LOGGED_OUT],
  ['this node has expired', (alice) => setNode(alice, { expired: true }), LOGGED_OUT],
  [
    'this node is on another tailnet',
    (alice) => Object.assign(alice, { scope: '0123456789ab' }),
    'this host has switched to another tailnet',
  ],
])('when %s, the tunnel goes within 5 s and is not made again', async ([, change, reason]) => {
  const { alice, bob, announce } = await connected({}, { 'recreate-tries': 5 });
  bob.crash();
  change(alice, bob);
  announce();
  await secondsUntil(() => alice.tunnels.length === 0, 5);
  expect(alice.device()).toBeUndefined();
  expect(await ended(alice)).toMatchObject([{ reason, returning: false }]);
});

test("a revoked peer's packets no longer get in by its transparent tunnel, and another peer's still do", async () => {
  const { alice, bob, carol, announce } = await connected({ kind: 'transparent', withCarol: true });
  await finish(alice.upgrade({}, carol));
  async function whoseGetsIn() {
    const names: string[] = [];
    for (const peer of [bob, carol])
      peer.sendPacket(alice, {}, 100, (way) => way === 'tunnel' && names.push(peer.name));
    await pass(0.05);
    return names.sort();
  }
  await pass(0.2);
  expect(await whoseGetsIn()).toEqual(['bob', 'carol']);
  bob.tailscaled.isDeleted = true;
  announce();
  await secondsUntil(() => alice.tunnels.length === 1, 5);
  expect(await whoseGetsIn()).toEqual(['carol']);
  expect([alice.wayTo(bob), alice.wayTo(carol)]).toEqual(['tailscale', 'carol']);
});

test("the tunnel goes when the peer's key runs out, although tailscaled says nothing", async () => {
  const { alice, bob, announce } = await connected();
  bob.crash();
  const keyExpiry = Date.now() + 8000;
  setNode(bob, { keyExpiry });
  announce();
  await pass(7.5);
  expect(await alice.shown()).toMatchObject({ peerKeyExpiry: new Date(keyExpiry).toISOString() });
  await secondsUntil(() => alice.tunnels.length === 0, 5);
  expect(await ended(alice)).toMatchObject([{ reason: EXPIRED }]);
});

test('without notifications, tailscaled is asked once a minute, and a deletion is still found', async () => {
  const { alice, bob } = await connected();
  const reviews = vi.spyOn(alice.daemon.tailnet, 'checkValidity');
  await pass(55);
  expect(reviews).not.toHaveBeenCalled();
  bob.tailscaled.isDeleted = true;
  await secondsUntil(() => alice.tunnels.length === 0, 10);
  expect(await ended(alice)).toMatchObject([{ reason: 'bob has left the tailnet' }]);
});

test('once the tunnel has gone for good, tailscaled is no longer asked about the peer', async () => {
  const { alice, announce } = await connected();
  await finish(alice.down());
  const reviews = vi.spyOn(alice.daemon.tailnet, 'checkValidity');
  announce();
  await pass(3);
  expect([reviews.mock.calls, alice.lines.filter((line) => !line.startsWith('info'))]).toEqual([[], []]);
});

test('a revoked peer whose tunnel has gone costs one review for each notification', async () => {
  const { alice, bob, announce } = await connected({}, { persist: true });
  bob.crash();
  bob.tailscaled.isDeleted = true;
  announce();
  await pass(6);
  const reviews = vi.spyOn(alice.daemon.tailnet, 'checkValidity');
  announce();
  await pass(4);
  expect([alice.tunnels, reviews.mock.calls.length]).toEqual([[], 1]);
});

test('a peer that is revoked during a slow PreUp hook loses its tunnel once the hook has ended', async () => {
  const { alice, bob, announce } = await world();
  Object.assign(alice.peerFiles.bob, { PreUp: ['4'] });
  const upgrade = alice.upgrade();
  await pass(0.5);
  bob.tailscaled.isDeleted = true;
  announce();
  expect(await finish(upgrade)).toMatchObject({ tunnel: { state: 'up' } });
  await secondsUntil(() => alice.tunnels.length === 0, 5);
  expect(await ended(alice)).toMatchObject([{ reason: 'bob has left the tailnet' }]);
});

test('logging in again does not end the tunnel, however often it happens', async () => {
  const { alice, announce } = await connected();
  const device = alice.device();
  for (const state of ['NeedsLogin', 'Running', 'NeedsLogin', 'Running']) {
    alice.tailscaled.state = state;
    announce();
    await pass(state === 'Running' ? 3 : 0.8);
  }
  expect(alice.device()).toBe(device);
  expect(await alice.shown()).toMatchObject({ state: 'up' });
});

test('a stopped tailscaled, "tailscale down", a new node key and a rename all leave the tunnel alone', async () => {
  const { alice, bob, announce } = await connected();
  const device = alice.device();
  for (const change of [
    () => Object.assign(alice.tailscaled, { fault: 'stopped' }),
    () => Object.assign(alice.tailscaled, { fault: undefined, state: 'Stopped' }),
    () => Object.assign(alice.tailscaled, { state: 'Running' }),
    () => setNode(bob, { key: 'nodekey:new', fullName: 'robert' }),
  ]) {
    change();
    announce();
    await pass(3);
    expect(alice.device()).toBe(device);
  }
  expect((await alice.status()).tunnels).toMatchObject([{ interface: 'bob', peer: 'robert', state: 'up' }]);
});

test('a review that fails is logged, and the next one still revokes', async () => {
  const { alice, bob, announce } = await connected();
  vi.spyOn(alice.daemon.tailnet, 'checkValidity').mockRejectedValueOnce(new Error('a strange reply'));
  announce();
  await pass(0.1);
  expect(alice.lines.at(-1)).toContain('a strange reply');
  bob.tailscaled.isDeleted = true;
  announce();
  await secondsUntil(() => alice.tunnels.length === 0, 5);
});

test('disallow ends a transparent tunnel on both hosts for good, even a persistent one', async () => {
  const { alice, bob } = await connected({ kind: 'transparent' }, { persist: true });
  bob.reload({ accept: ['carol'] });
  await secondsUntil(() => alice.tunnels.length + bob.tunnels.length === 0, 2);
  expect([await ended(alice), await ended(bob)]).toMatchObject([
    [{ reason: 'bob took it down', returning: false }],
    [{ reason: 'alice no longer matches "accept" in daemon.ini', returning: false }],
  ]);
  expect([alice.wayTo(), bob.wayTo()]).toEqual(['tailscale', 'tailscale']);
});

test('a peer that loses the tag that let it in loses its tunnel', async () => {
  const { alice, bob, announce } = await world({ kind: 'no consent' });
  setNode(alice, { tags: ['tag:db'] });
  bob.reload({ accept: ['tag:db'] });
  await finish(alice.upgrade());
  setNode(alice, { tags: ['tag:web'] });
  announce();
  await secondsUntil(() => bob.tunnels.length === 0, 5);
  expect(await ended(bob)).toMatchObject([{ reason: 'alice no longer matches "accept" in daemon.ini' }]);
});

test('a configured tunnel follows its peer to a new address, and saves that once', async () => {
  const { alice, bob, announce } = await connected();
  const saves = vi.spyOn(alice.daemon.registry, 'update');
  setNode(bob, { addresses: ['100.64.0.9'] });
  for (let round = 0; round < 2; round++) {
    announce();
    await pass(1.5);
  }
  expect(saves).toHaveBeenCalledOnce();
  expect(alice.tunnels[0].peer).toEqual({ id: 'bob', name: 'bob', address: '100.64.0.9' });
  expect(await alice.shown()).toMatchObject({ state: 'up' });
});

test('a transparent tunnel ends when its peer gets a new address, even if the disk is full', async () => {
  const { alice, bob, announce } = await connected({ kind: 'transparent' });
  bob.crash();
  // The simulated network has no place for a test connection to an address that nobody has.
  alice.findPeer = () => bob;
  vi.spyOn(alice.disk, 'set').mockImplementation(() => {
    throw new Error('no space left');
  });
  setNode(bob, { addresses: ['100.64.0.9'] });
  announce();
  await secondsUntil(() => alice.tunnels.length === 0, 5);
  expect(await ended(alice)).toMatchObject([{ reason: 'bob has another tailnet address', returning: true }]);
  expect(alice.lines).toContainEqual(expect.stringMatching('^warn: .*save the new address of bob'));
});

test.for([
  ['is valid again', { isUnsigned: true }, { isUnsigned: false }],
  ['is online again', { online: false }, { online: true }],
] as const)('a persistent tunnel returns as soon as its peer %s', async ([, away, back]) => {
  const { alice, bob, announce } = await connected({}, { persist: true });
  bob.crash();
  bob.mayCall = false;
  setNode(bob, away);
  announce();
  if ('online' in away) await finish(alice.down(true));
  await pass(30);
  expect([alice.tunnels, await ended(alice)]).toMatchObject([[], [{ returning: true }]]);
  // Just after an attempt, the next one is at least 7 s away.
  const attempts = vi.spyOn(alice.daemon.manager.upgrades, 'recreate');
  await secondsUntil(() => attempts.mock.calls.length > 0, 16);
  await pass(0.2);
  await finish(bob.start());
  setNode(bob, back);
  announce();
  await secondsUntil(() => alice.traffic()?.by === 'tunnel', 3);
});

test('news of other nodes does not hurry the attempts to make a tunnel again', async () => {
  const { alice, bob, announce } = await connected({}, { persist: true });
  bob.crash();
  await finish(alice.down(true));
  await pass(30);
  const attempts = vi.spyOn(alice.daemon.manager.upgrades, 'recreate');
  setInterval(announce, 500);
  await pass(7);
  expect(attempts.mock.calls.length).toBeLessThan(2);
});

test('a persistent tunnel never returns for a new node with the old name', async () => {
  const { alice, bob, announce } = await connected({}, { persist: true });
  setNode(bob, { id: 'other' });
  announce();
  await secondsUntil(() => alice.tunnels.length === 0, 5);
  await finish(bob.down(true));
  await pass(10);
  expect([alice.device(), bob.device()]).toEqual([undefined, undefined]);
  expect(await ended(alice)).toMatchObject([{ returning: true, obstacle: 'bob has left the tailnet.' }]);
});
