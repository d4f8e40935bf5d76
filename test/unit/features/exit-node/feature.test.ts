import { expect, test, vi } from 'vitest';
import { WirescaleError } from '../../../../src/common/errors.ts';
import { ownOperation } from '../../../../src/common/report.ts';
import { ineligibility, missingForwarding } from '../../../../src/features/exit-node/eligibility.ts';
import { DEFAULT_EXIT_OPTIONS } from '../../../../src/features/exit-node/role.ts';
import { SYSCTL } from '../../../../src/routing/numbers.ts';
import type { Host } from '../../simulation/host.ts';
import { finish, pass, secondsUntil, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

const FORWARDS = { 'iptables-forward': true, 'iptables-masquerade': true };
const EVERYTHING = { AllowedIPs: ['0.0.0.0/0'] };
const FAILURE = new WirescaleError('route-taken', 'The route is taken.', { hint: '' });

/** bob and carol are willing to be alice's exit node. `file` adds to her file for bob. */
async function offered(file = {}, withCarol = false) {
  const sim = await world({ withCarol });
  const { alice, bob, carol } = sim;
  Object.assign(alice.peerFiles.bob, file);
  Object.assign(bob.peerFiles.alice, FORWARDS);
  if (carol) {
    alice.peerFiles.carol = { Address: ['10.1.0.1/32'], AllowedIPs: ['10.1.0.0/24'] };
    carol.peerFiles.alice = { Address: ['10.1.0.3/32'], AllowedIPs: ['10.1.0.0/24'], ...FORWARDS };
  }
  return sim;
}

async function connected(file = {}, withCarol = false) {
  const sim = await offered(file, withCarol);
  await finish(sim.alice.upgrade());
  if (withCarol) await finish(sim.alice.upgrade({}, sim.carol));
  return sim;
}

const use = (host: Host, options = {}, name = 'bob', force = false) =>
  finish(host.command({ command: 'exit-use', name, force, options: { ...DEFAULT_EXIT_OPTIONS, ...options } }));
const stop = (host: Host) => finish(host.command({ command: 'exit-stop' }));
const warnings = (host: Host) => host.lines.filter((line) => !line.startsWith('info'));
const takesAnySource = (host: Host, peer = host.peer) => host.device(peer).allowedIps.includes('0.0.0.0/0');

/** The exit node's state in `status`, and the way that packets go. */
async function seen(host: Host) {
  await pass(0.05);
  return [(await host.status()).exitNode?.state, host.wayToInternet()];
}

/** Collects the way to the internet after each change to the host. */
function watchWays(host: Host) {
  const ways = new Set<string>();
  const apply = host.apply.bind(host);
  host.apply = (plan) => {
    const failures = apply(plan);
    ways.add(host.wayToInternet());
    return failures;
  };
  return ways;
}

/** The daemon starts on a host that reaches no other. */
async function reboot(host: Host) {
  host.crash();
  host.loseMemory();
  host.internet.isCut = true;
  await finish(host.start());
}

async function reconnect(host: Host) {
  host.internet.isCut = false;
  await secondsUntil(() => host.wayToInternet() === 'bob', 30);
}

test('exit-node sends the internet through the tunnel, and --stop leaves the host as it was', async () => {
  const { alice } = await connected();
  const [before, disk] = [alice.wanted, new Map(alice.disk)];
  expect(await seen(alice)).toEqual([undefined, 'direct']);
  const exitNode = { interface: 'bob', state: 'active', killSwitch: true, lan: true, dns: [] };
  expect(await use(alice)).toEqual({ changed: true, deactivated: null, exitNode });
  expect([alice.wayToInternet(), takesAnySource(alice)]).toEqual(['bob', true]);
  expect(alice.wanted.sysctls.get(SYSCTL.srcValidMark)).toEqual(['bob']);
  expect(await use(alice)).toMatchObject({ changed: false });
  expect(await use(alice, { allowsLan: false })).toMatchObject({ changed: true, exitNode: { lan: false } });

  expect(await stop(alice)).toEqual({ changed: true, deactivated: 'bob', exitNode: null });
  expect([alice.wayToInternet(), alice.device().allowedIps]).toEqual(['direct', ['10.0.0.0/24']]);
  expect([alice.wanted.routes, alice.wanted.rules, alice.disk]).toEqual([before.routes, before.rules, disk]);
  expect(await stop(alice)).toMatchObject({ changed: false });
  expect([alice.dns.size, warnings(alice)]).toEqual([0, []]);
});

test('no packet goes direct during a switch, and the former exit node may no longer send from any source', async () => {
  const { alice, carol } = await connected({}, true);
  await use(alice);
  const ways = watchWays(alice);
  expect(await use(alice, {}, 'carol')).toMatchObject({ deactivated: 'bob', exitNode: { interface: 'carol' } });
  expect([takesAnySource(alice), takesAnySource(alice, carol)]).toEqual([false, true]);
  await finish(alice.command({ command: 'down', name: 'bob', suspend: false }));
  expect([await seen(alice), ways.has('direct')]).toEqual([['active', 'carol'], false]);
});

test('a switch that fails leaves the earlier exit node in place, and a first use that fails leaves none', async () => {
  const { alice, carol } = await connected({}, true);
  alice.reconcileFailures = [{ devices: ['carol'], error: FAILURE }];
  await expect(use(alice, {}, 'carol')).rejects.toBe(FAILURE);
  expect(await seen(alice)).toEqual([undefined, 'direct']);
  await use(alice);
  await expect(use(alice, {}, 'carol')).rejects.toBe(FAILURE);
  expect([await seen(alice), takesAnySource(alice), takesAnySource(alice, carol)]).toEqual([
    ['active', 'bob'],
    true,
    false,
  ]);
  alice.reconcileFailures = [{ devices: [], error: FAILURE }];
  await expect(use(alice, {}, 'carol')).rejects.toBe(FAILURE);
  expect(warnings(alice)).toContainEqual(expect.stringMatching('^warn: .*put the earlier exit node back'));
});

test('a daemon that starts after a crash in a switch keeps the exit node, and narrows the other tunnel', async () => {
  const { alice, carol } = await connected({}, true);
  await use(alice);
  alice.crash();
  alice.device(carol).allowedIps.push('0.0.0.0/0');
  const ways = watchWays(alice);
  await finish(alice.start());
  expect([await seen(alice), takesAnySource(alice), takesAnySource(alice, carol)]).toEqual([
    ['active', 'bob'],
    true,
    false,
  ]);
  expect([ways.has('direct'), alice.dns.size]).toEqual([false, 0]);
});

test('while the path is dead, traffic is blocked, DNS is given back, and recover-tries does not count', async () => {
  const { internet, alice, bob } = await connected({ 'recover-tries': 0, DNS: ['10.0.0.2'] });
  await use(alice);
  const ways = watchWays(alice);
  bob.mayCall = false;
  internet.isCut = true;
  alice.daemon.manager.onMoved();
  await secondsUntil(() => alice.traffic()?.by !== 'tunnel', 40);
  await pass(10);
  expect((await seen(alice))[0]).toBe('blocked');
  expect([await alice.shown(), alice.dns.get('bob')]).toMatchObject([{ state: 'recovering', triesLeft: null }, []]);
  await expect(use(alice, { allowsLan: false })).rejects.toMatchObject({
    code: 'peer-unreachable',
    message: 'bob is not carrying traffic just now.',
    hint: expect.stringContaining('wirescale status'),
  });
  internet.isCut = false;
  await secondsUntil(() => alice.traffic().by === 'tunnel', 30);
  expect([await seen(alice), alice.dns.get('bob')]).toEqual([['active', 'bob'], ['10.0.0.2']]);
  expect(ways.has('direct')).toBe(false);
});

test('a lost exit tunnel is made again without limit, and takes its role back', async () => {
  const { alice, bob } = await connected({ 'recreate-tries': 0 });
  await use(alice);
  const ways = watchWays(alice);
  await finish(bob.down(true));
  expect(await seen(alice)).toEqual(['blocked', 'blocked']);
  expect((await alice.status()).ended).toMatchObject([{ returning: true, triesLeft: null }]);
  expect(alice.wanted.sysctls.has(SYSCTL.srcValidMark)).toBe(false);
  await reconnect(alice);
  expect([await seen(alice), takesAnySource(alice), ways.has('direct')]).toEqual([['active', 'bob'], true, false]);
  expect(warnings(alice)).toEqual([]);
});

test.for([
  ['exit-node --stop', { command: 'exit-stop' }],
  ['down', { command: 'down', name: 'bob', suspend: false }],
] as const)('when the peer takes the tunnel down, the block outlasts a restart, until %s', async ([, request]) => {
  const { alice, bob } = await connected();
  await use(alice);
  await finish(bob.down());
  expect(await seen(alice)).toEqual(['blocked', 'blocked']);
  alice.crash();
  await finish(alice.start());
  expect(await seen(alice)).toEqual(['blocked', 'blocked']);
  await finish(alice.command(request));
  expect(await seen(alice)).toEqual([undefined, 'direct']);
});

test("another node's tunnel does not get the role by having the exit node's interface name", async () => {
  const { alice, bob, carol } = await offered({}, true);
  await finish(alice.upgrade());
  await use(alice);
  await finish(bob.down());
  await finish(alice.upgrade({ interface: 'bob' }, carol));
  expect(await seen(alice)).toEqual(['blocked', 'blocked']);
  await finish(alice.upgrade({ interface: 'other' }));
  expect(await seen(alice)).toEqual(['blocked', 'blocked']);
});

test('with --no-kill-switch, traffic goes direct once the tunnel is gone, and the usual tries apply', async () => {
  const { alice, bob } = await connected({ 'recreate-tries': 2 });
  await use(alice, { killSwitch: false });
  await finish(bob.down(true));
  expect(await seen(alice)).toEqual(['waiting', 'direct']);
  expect((await alice.status()).ended).toMatchObject([{ returning: true, triesLeft: 2 }]);
  await reconnect(alice);
  await finish(bob.down());
  expect(await seen(alice)).toEqual([undefined, 'direct']);
});

test('a tunnel that has stopped being the exit node has its usual tries again', async () => {
  const { alice, bob, carol } = await connected({ 'recreate-tries': 0 }, true);
  await use(alice);
  await use(alice, {}, carol.name);
  await finish(bob.down(true));
  expect((await alice.status()).ended).toMatchObject([{ interface: 'bob', returning: false }]);
});

test.for([
  ['goes direct', {}, ['waiting', 'direct']],
  ['is blocked with --block-at-boot', { blocksAtBoot: true }, ['blocked', 'blocked']],
] as const)('after a reboot, traffic %s until the persistent tunnel returns', async ([, options, meanwhile]) => {
  const { alice, bob } = await connected({ persist: true });
  await use(alice, options);
  await finish(alice.down(true));
  await reboot(alice);
  expect(await seen(alice)).toEqual(meanwhile);
  await reconnect(alice);
  await pass(0.5);
  expect(await seen(alice)).toEqual(['active', 'bob']);
  await finish(bob.down());
  expect(await seen(alice)).toEqual(['blocked', 'blocked']);
  await reboot(alice);
  expect(await seen(alice)).toEqual('blocksAtBoot' in options ? meanwhile : [undefined, 'direct']);
});

test('an exit node is kept for the next boot only while its own tunnel is persistent', async () => {
  const { alice, bob, carol } = await connected({}, true);
  const isKept = () => alice.disk.has('/var/lib/wirescale/exit/role');
  await finish(alice.upgrade({ persist: true }, carol));
  await use(alice);
  await finish(bob.down(true));
  await pass(0.1);
  expect(isKept()).toBe(false);
  await reconnect(alice);
  await finish(alice.upgrade({ persist: true }));
  await pass(0.1);
  expect(isKept()).toBe(true);
  const writes = vi.spyOn(alice.disk, 'set');
  const changes = vi.spyOn(alice.device(), 'change');
  await finish(alice.command({ command: 'sync' }));
  expect([writes.mock.calls, changes.mock.calls.filter(([{ peer }]) => peer.addAllowedIps)]).toEqual([[], []]);
});

test('a /0 in AllowedIPs makes a new tunnel the exit node, but not one that returns after --stop', async () => {
  const { alice, bob } = await connected({ ...EVERYTHING, persist: true });
  expect([await seen(alice), warnings(alice)]).toEqual([['active', 'bob'], []]);
  expect(alice.lines).toContain("info: Interface 'bob' has been enabled as an exit node ✅");
  await stop(alice);
  await finish(bob.down(true));
  await secondsUntil(() => alice.traffic()?.by === 'tunnel', 10);
  await pass(0.5);
  expect(await seen(alice)).toEqual([undefined, 'direct']);
});

test("a benchmark's tunnel with a /0 does not become the exit node", async () => {
  const { alice } = await offered(EVERYTHING);
  const { manager, tailnet, log, tasks } = alice.daemon;
  const options = { settings: {}, lifespan: 'bench' };
  await finish(manager.upgrades.initiate(await tailnet.resolve('bob'), options, ownOperation(log, tasks.signal)));
  expect(await seen(alice)).toEqual([undefined, 'direct']);
});

test('a peer that does not forward needs --force, and a /0 towards it gets a warning', async () => {
  const { alice, bob } = await offered(EVERYTHING);
  Object.assign(bob.peerFiles.alice, { 'iptables-masquerade': false });
  await finish(alice.upgrade());
  expect(await seen(alice)).toEqual(['active', 'bob']);
  expect(warnings(alice)).toEqual([
    expect.stringMatching(/^warn: bob does not masquerade .* "wirescale down bob && wirescale upgrade bob" here\.$/),
  ]);
  await stop(alice);
  await expect(use(alice)).rejects.toMatchObject({ code: 'peer-does-not-forward' });
  expect(await seen(alice)).toEqual([undefined, 'direct']);
  await use(alice, {}, 'bob', true);
  expect(await seen(alice)).toEqual(['active', 'bob']);
});

test.for([
  [false, true, 'forward', '"iptables-forward = true"'],
  [true, false, 'masquerade', '"iptables-masquerade = true"'],
  [false, false, 'forward or masquerade', '"iptables-forward = true" and "iptables-masquerade = true"'],
] as const)(
  'the refusal names what the peer lacks (forwards %s, masquerades %s)',
  ([forwards, masquerades, ...says]) => {
    const tunnel = { peer: { name: 'bob' }, theirs: { forwards, masquerades }, remoteInterface: 'alice' };
    expect(missingForwarding(tunnel as never)).toMatchObject({
      message: `bob does not ${says[0]} this tunnel's traffic.`,
      hint: expect.stringMatching(`add ${says[1]} under .*/etc/wirescale/alice.conf.*--force`),
    });
  },
);

test.for([
  ['a transparent tunnel', { kind: 'transparent' }, 'is a transparent tunnel', 'tailscale set --exit-node=bob'],
  ['one that would not return', { kind: 'configured' }, 'would never lift', 'wirescale upgrade bob --persist'],
] as const)('%s cannot be the exit node with --block-at-boot', ([, fields, message, hint]) => {
  const tunnel = { interface: 'bob', peer: { name: 'bob' }, persistent: false, ...fields };
  expect(ineligibility(tunnel as never, true, { ...DEFAULT_EXIT_OPTIONS, blocksAtBoot: true })).toMatchObject({
    code: 'usage',
    message: expect.stringContaining(message),
    hint: expect.stringContaining(hint),
  });
});

test.for([{ ExitNodeID: 'carol' }, { ExitNodeIP: '100.64.0.3' }])(
  "with Tailscale's own exit node on (%o), exit-node and a /0 are refused, but other tunnels are not",
  async (prefs) => {
    const { alice } = await offered(EVERYTHING);
    Object.assign(alice.tailscaled.prefs, prefs);
    const conflict = {
      code: 'exit-conflict',
      message: expect.stringContaining("Tailscale's own exit node is on"),
      hint: expect.stringContaining('tailscale set --exit-node='),
    };
    await expect(finish(alice.upgrade())).rejects.toMatchObject(conflict);
    Object.assign(alice.peerFiles.bob, { AllowedIPs: ['10.0.0.0/24'] });
    await finish(alice.upgrade());
    await expect(use(alice)).rejects.toMatchObject(conflict);
    expect(await seen(alice)).toEqual([undefined, 'direct']);
  },
);

const [FILE_DNS, OWN_DNS] = [['10.0.0.2', 'lab.example'], ['9.9.9.9']];
const RESOLVCONF = { chooseDnsTool: async () => 'resolvconf' };

test.for([
  ['--dns is given to systemd-resolved', [], {}, false, ['set resolved 9.9.9.9', 'clear resolved']],
  ['--dns is left to the firewall without systemd-resolved', [], { hasResolved: async () => false }, false, []],
  [
    "--dns replaces the file's servers, and keeps its domains",
    FILE_DNS,
    {},
    true,
    ['set resolved 9.9.9.9,lab.example', 'set resolved 10.0.0.2,lab.example'],
  ],
  [
    'resolvconf gets the servers',
    FILE_DNS,
    RESOLVCONF,
    false,
    ['set resolvconf 9.9.9.9,lab.example', 'set resolvconf 10.0.0.2,lab.example'],
  ],
  [
    'resolvconf stays with MagicDNS',
    FILE_DNS,
    RESOLVCONF,
    true,
    ['clear resolvconf', 'set resolvconf 10.0.0.2,lab.example'],
  ],
] as const)('%s, and --stop undoes that', async ([, DNS, tools, CorpDNS, expected]) => {
  const { alice } = await offered({ DNS });
  Object.assign(alice.tailscaled.prefs, { CorpDNS });
  Object.assign(alice.daemon.dns, tools);
  await finish(alice.upgrade());
  const calls: string[] = [];
  Object.assign(alice.daemon.dns, {
    setDns: async (tool, _link, entries) => calls.push(`set ${tool} ${entries}`),
    clearDns: async (tool) => calls.push(`clear ${tool}`),
  });
  expect(await use(alice, { dns: OWN_DNS })).toMatchObject({ exitNode: { dns: OWN_DNS } });
  await finish(alice.command({ command: 'sync' }));
  await stop(alice);
  expect(calls).toEqual(expected);
});

test('exit-node fails, and traffic stays direct, if the resolver refuses the servers', async () => {
  const { alice } = await connected();
  alice.setDns = () => Promise.reject(new Error('resolved is away'));
  await expect(use(alice, { dns: OWN_DNS })).rejects.toThrow('Could not set DNS');
  expect([await seen(alice), takesAnySource(alice)]).toEqual([[undefined, 'direct'], false]);
});

test('DNS that --stop could not restore is restored at the next change to a tunnel', async () => {
  const { alice } = await connected();
  await use(alice, { dns: OWN_DNS });
  vi.spyOn(alice, 'setDns').mockRejectedValueOnce(new Error('resolved is away') as never);
  await expect(stop(alice)).rejects.toThrow('Could not set DNS');
  expect(alice.dns.get('bob')).toEqual(OWN_DNS);
  await finish(alice.upgrade({ persist: true }));
  expect([await seen(alice), alice.dns.get('bob')]).toEqual([[undefined, 'direct'], []]);
});

test('a resolver on the LAN gets a warning, unless the exit node has its own', async () => {
  const { alice } = await connected();
  alice.daemon.dns.upstreamResolvers = async () => ['8.8.8.8', '192.168.1.1'];
  for (const options of [{ dns: OWN_DNS }, {}, { allowsLan: false }]) await use(alice, options);
  expect(warnings(alice)).toEqual([
    expect.stringContaining('192.168.1.1 is on the LAN, so your queries do not use the exit'),
    expect.stringContaining('192.168.1.1 is on the LAN, so --no-lan cuts it off'),
  ]);
});
