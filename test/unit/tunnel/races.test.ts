// Sequences of events that once went wrong, each under its own name.
import { expect, test } from 'vitest';
import { finish, pass, secondsUntil, startFlow, upgraded, useVirtualTime, world } from '../simulation/world.ts';

useVirtualTime();

test.for(['alice', 'bob'])(
  "%s's upgrade waits for a 3 s Down hook, and the peer's offer arrives meanwhile: both finish within seconds",
  async (name) => {
    const sim = await world();
    const host = sim[name];
    Object.assign(host.peerFiles[host.peer.name], { PostDown: ['3'] });
    await finish(host.upgrade());
    const down = host.down();
    await pass(0.5);
    const own = host.upgrade();
    await pass(0.5);
    const results = await finish(Promise.all([own, host.peer.upgrade(), down]), 6);
    expect(results.slice(0, 2).map(({ tunnel }) => tunnel.state)).toEqual(['up', 'up']);
    expect([host.tunnels.length, host.peer.tunnels.length]).toEqual([1, 1]);
  },
);

test.for([
  ['adding a network', [], ['10.8.0.0/16']],
  ['removing one', ['10.8.0.0/16'], []],
])('setting AllowedIPs keeps failing for one tunnel, in %s: only that tunnel falls back', async ([, before, after]) => {
  const { alice, bob, carol } = await world({ kind: 'transparent', withCarol: true });
  bob.tailscaled.routes = before;
  await finish(Promise.all([alice.upgrade(), alice.upgrade({}, carol)]));
  const flows = [startFlow(alice, bob), startFlow(alice, carol), startFlow(carol, alice)];
  await pass(3);
  alice.device(bob).refusesAllowedIps = true;
  bob.tailscaled.routes = after;
  expect(await flows[1].waysWithin(12)).toBe('tunnel');
  expect([await flows[0].waysWithin(2), await flows[2].waysWithin(2)]).toEqual(['tailscale', 'tunnel']);
  expect([await alice.shown(bob), await alice.shown(carol)]).toMatchObject([
    { state: 'fallback', reason: expect.stringContaining('its AllowedIPs cannot be set') },
    { state: 'up' },
  ]);
  // WireGuard may still accept sources from bob that are no longer his, so his link must not reach the gate.
  expect(alice.nft.receive('bob', { from: carol.address, to: alice.address, dport: 8000 })).toBe(false);

  alice.device(bob).refusesAllowedIps = false;
  await secondsUntil(() => alice.traffic().by === 'tunnel', 5);
  expect([await flows[0].waysWithin(2), alice.device(bob).allowedIps]).toEqual(['tunnel', ['100.64.0.2/32', ...after]]);
});

test('one direction dies, then the tailnet is away for 40 s: the tunnel stays recovering', async () => {
  const { internet, alice, journal, traffic, killFlowFrom } = await upgraded();
  traffic(alice);
  await pass(2);
  killFlowFrom(alice);
  await secondsUntil(() => alice.traffic().by === 'nowhere');
  internet.isTailnetCut = true;
  await pass(70);
  expect(await alice.shown()).toMatchObject({ state: 'recovering' });
  expect(journal.join()).not.toContain('is back');
  internet.isTailnetCut = false;
  await secondsUntil(() => alice.traffic().by === 'tunnel', 30);
});

test.for([
  ['is persistent', { blocksAtBoot: false }],
  ['blocks at boot', { blocksAtBoot: true }],
])('exit-node --stop, and restoring DNS throws: an exit node that %s stays stopped', async ([, options]) => {
  const { alice } = await upgraded({}, { persist: true });
  const use = { killSwitch: true, allowsLan: true, dns: ['10.0.0.2'], ...options };
  await finish(alice.command({ command: 'exit-use', name: 'bob', force: true, options: use }));
  expect([alice.wayToInternet(), alice.dns.get('bob')]).toEqual(['bob', ['10.0.0.2']]);
  alice.setDns = () => Promise.reject(new Error('resolved is away'));
  await expect(finish(alice.command({ command: 'exit-stop' }))).rejects.toThrow('Could not set DNS');
  expect([(await alice.status()).exitNode, alice.wayToInternet()]).toEqual([null, 'direct']);

  alice.crash();
  await finish(alice.start());
  await pass(5);
  expect([(await alice.status()).exitNode, alice.wayToInternet()]).toEqual([null, 'direct']);
});

test.for([0, 1])(
  "SIGSTOP to an idle tunnel's wireguard-go (after %d s), then traffic: fallback within 5 s, and nothing else hangs",
  async (delay) => {
    const { alice, bob, carol } = await upgraded({ kind: 'transparent', backend: 'userspace', withCarol: true });
    await finish(alice.upgrade({}, carol));
    const other = startFlow(alice, carol);
    await pass(8 + delay);
    alice.device(bob).isStopped = true;
    const flow = startFlow(alice);
    await finish(alice.command({ command: 'status' }), 1.1);
    await secondsUntil(() => alice.wayTo(bob) === 'tailscale' && bob.wayTo(alice) === 'tailscale', 3.5);

    // A change of bob's routes cannot be given to the hung process, and must not delay the others' lease.
    bob.tailscaled.routes = ['10.8.0.0/16'];
    expect([await other.waysWithin(12), await flow.waysWithin(1)]).toEqual(['tunnel', 'tailscale']);
    const { tunnels } = await finish(alice.command({ command: 'status' }), 0.1);
    expect(tunnels).toMatchObject([{ state: 'fallback', reason: 'its wireguard-go does not answer' }, { state: 'up' }]);
    expect(tunnels[0].rxBytes).toBeGreaterThan(0);

    alice.device(bob).isStopped = false;
    await secondsUntil(() => alice.wayTo(bob) === 'bob', 20);
    expect(await flow.waysWithin(2)).toBe('tunnel');
  },
);

test.for([
  ['configured', 'alice'],
  ['configured', 'bob'],
  ['transparent', 'alice'],
  ['transparent', 'bob'],
] as const)('SIGKILL to the wireguard-go of a %s tunnel on %s: the tunnel is made again', async ([kind, name]) => {
  const sim = await upgraded({ kind, backend: 'userspace' });
  const { alice, bob } = sim;
  const [{ id, createdAt }] = alice.tunnels;
  sim[name].kernel.killWireGuardGo(sim[name].peer.name);
  await pass(5);
  expect([await alice.shown(), await bob.shown()]).toMatchObject([{ state: 'up' }, { state: 'up' }]);
  expect([alice.tunnels[0].id, alice.tunnels[0].createdAt > createdAt]).toEqual([id, true]);
});

test('a wireguard-go that is killed while no daemon runs is made again too, but a deleted link is not', async () => {
  const { alice, bob } = await upgraded({ backend: 'userspace' });
  alice.crash();
  alice.kernel.killWireGuardGo('bob');
  await finish(alice.start());
  await pass(5);
  expect(await alice.shown()).toMatchObject({ state: 'up' });
  alice.kernel.remove('bob');
  await pass(60);
  expect([alice.tunnels, bob.tunnels]).toEqual([[], []]);
});

test("the peer's Down hook takes 40 s, of the 60 allowed: down waits", async () => {
  const { alice, bob } = await world();
  Object.assign(bob.peerFiles.alice, { PreDown: ['40'] });
  await finish(alice.upgrade());
  await finish(alice.down(), 42);
  expect([bob.kernel.devices.size, alice.lines.filter((line) => !line.startsWith('info'))]).toEqual([0, []]);
  expect(alice.lines).toContain('info: bob has removed its end');
});

test.for([
  ['transparent', {}, ['is back on Tailscale', 'is still on Tailscale: .*no direct path']],
  ['configured', { 'recover-tries': -1 }, ['is recovering', 'is still recovering: .*no direct path']],
] as const)("a %s tunnel's path stays dead: one line, its cause, and a rare reminder", async ([kind, tries, lines]) => {
  const { internet, alice, bob } = await world({ kind });
  Object.assign(bob.peerFiles.alice ?? {}, tries);
  await finish(alice.upgrade(tries));
  await pass(3);
  for (const host of [alice, bob]) host.lines.length = 0;
  internet.isDirectCut = true;
  await pass(150);
  const expected = lines.map((line) => expect.stringMatching(`^warn: .*${line}`));
  expect([alice.lines, bob.lines]).toEqual([expected, expected]);
});

test('a persistent tunnel that cannot be made again says so once, on both hosts', async () => {
  const { internet, alice, bob } = await upgraded({}, { persist: true });
  internet.isDirectCut = true;
  await pass(160);
  expect(alice.lines.join()).toContain('Cannot make bob again yet');
  for (const host of [alice, bob]) host.lines.length = 0;
  await pass(150);
  expect([alice.lines, bob.lines]).toEqual([[], []]);
  internet.isDirectCut = false;
  await secondsUntil(() => alice.traffic()?.by === 'tunnel', 30);
  await pass(1);
  expect([alice.lines.join(), bob.lines.join()]).toEqual([
    expect.stringMatching('is up'),
    expect.stringMatching('is up'),
  ]);
});
