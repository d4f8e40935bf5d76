import { expect, onTestFinished, test, vi } from 'vitest';
import { createTasks } from '../../../../src/common/tasks.ts';
import { NOTHING_PERMITTED } from '../../../../src/tailnet/packet-filter.ts';
import { AclWatch } from '../../../../src/tunnel/acls/acl-watch.ts';
import { finish, pass, pause, useVirtualTime } from '../../simulation/clock.ts';
import { Tailscaled } from '../../simulation/tailscaled.ts';
import { BARE_LINK } from '../../support/hosts.ts';

useVirtualTime();

const OWN = { bob: '100.64.0.2/32', carol: '100.64.0.3/32' };
const LAN = '10.1.0.0/24';
const PAIR = { self: '100.64.0.1', peer: '100.64.0.2', permissions: NOTHING_PERMITTED };
const routing = (networks: Record<string, string[]>) =>
  new Map(
    Object.entries(networks).map(([id, each]) => [id, { pairs: [PAIR], networks: each, sources: each, grants: [] }]),
  );
const tunnelTo = (name: string, fields = {}) => ({
  ...{ interface: name, kind: 'transparent', backend: 'kernel', state: { name: 'established' } },
  ...{ peer: { id: name, name }, settings: { AllowedIPs: [OWN[name]] }, ...fields },
});
const refuse = () => Promise.reject(new Error('No.'));
const hang = () => new Promise(() => undefined);

/** An AclWatch alone. `refresh` gives all that it did to the host and told the controllers, in order. */
function rig(...tunnels: ReturnType<typeof tunnelTo>[]) {
  const steps: string[] = [];
  const note = (step: string) => void steps.push(step);
  const log = { debug: vi.fn(), error: vi.fn() };
  const world = {
    policy: { peers: routing({ bob: [], carol: [] }), ownPorts: [], nodeCount: 3, hasRoutes: false },
    settings: { 'carry-routes': true },
    failures: [],
    hasFlowtable: false,
    link: BARE_LINK,
    controller: { isWireGuardHung: false },
    validUntil: 0,
  };
  const platform = {
    log,
    tasks: createTasks(log),
    tailnet: {},
    netfilter: { bytesByAddress: async () => new Map(), hasFlowtable: async () => world.hasFlowtable },
    settings: () => world.settings,
    spliceSupport: vi.fn(async () => 'lo'),
    readTailscaleLink: async () => world.link,
    onTableEmptied: vi.fn(),
    renewLease: vi.fn(async (factor) => note(`lease x${factor}`)),
    reconcile: vi.fn(async () => note('load') ?? world.failures),
  };
  const registry = { all: () => tunnels, onChange: vi.fn() };
  const controllers = {
    of: () => world.controller,
    tell(tunnel, { type, fault, validUntil }) {
      note(`${tunnel.interface}: ${type === 'acls' ? (fault?.text ?? 'in force') : type}`);
      world.validUntil = validUntil;
    },
  };
  const devices = {
    changePeer: vi.fn(async (tunnel, { addAllowedIps, replacesAllowedIps }) =>
      note(`${tunnel.interface} ${replacesAllowedIps ? '=' : '+'} ${addAllowedIps}`),
    ),
    removeAllowedIps: vi.fn(async (tunnel, stale) => note(`${tunnel.interface} - ${stale}`)),
  };
  const readPolicy = vi.fn(async () => ({ ...world.policy }));
  const watch = Object.assign(new AclWatch(platform, registry, controllers, devices), { readPolicy });
  onTestFinished(() => void platform.tasks.stop());
  const refresh = () => finish(watch.refresh()).then(() => steps.splice(0));
  return Object.assign(world, { watch, platform, registry, devices, readPolicy, refresh, tunnels });
}

/** The same, after a first reading. */
async function inForce(...tunnels: ReturnType<typeof tunnelTo>[]) {
  const host = rig(...tunnels);
  await host.refresh();
  return host;
}

test('a first reading sets AllowedIPs, loads the rules and renews the lease before it tells the controller', async () => {
  const bob = tunnelTo('bob');
  const others = [tunnelTo('dave', { kind: 'configured' }), tunnelTo('erin', { state: { name: 'connecting' } })];
  const host = rig(bob, ...others);
  const { watch } = host;
  const facts = () => [watch.hasCovered(bob), watch.policyOf(bob), watch.isCutOff(bob)];
  expect([facts(), watch.report]).toEqual([[false, undefined, false], { ports: [], routes: 'yes', leaseSeconds: 5 }]);
  expect(await host.refresh()).toEqual([`bob = ${OWN.bob}`, 'load', 'lease x1', 'bob: in force']);
  expect(facts()).toEqual([true, host.policy.peers.get('bob'), false]);
  expect([host.validUntil, host.readPolicy.mock.calls]).toEqual([5000, [[new Set(['bob'])]]]);
  expect(watch.policyOf(tunnelTo('carol'))).toBeUndefined();
});

test('without a transparent tunnel, nothing is read', async () => {
  const host = rig();
  expect([await host.refresh(), host.readPolicy.mock.calls]).toEqual([[], []]);
});

test('a reading that changes nothing only renews the lease', async () => {
  const host = await inForce(tunnelTo('bob'));
  await pass(2);
  expect([await host.refresh(), host.validUntil]).toEqual([['lease x1', 'bob: in force'], 7000]);
});

test.for([
  ['the peers', { peers: routing({ bob: [] }) }, { ports: [], leaseSeconds: 5 }],
  ['whether this node is an app connector', { isConnector: true }, { leaseSeconds: 5 }],
  ["tailscaled's own ports", { ownPorts: [22] }, { ports: [22], leaseSeconds: 5 }],
  ['nothing but a tailnet of 500', { nodeCount: 500 }, undefined],
  ['the length of the lease, in a tailnet of 501', { nodeCount: 501 }, { ports: [], leaseSeconds: 10 }],
])('the rules are loaded only if what they are made from changes: %s', async ([, change, report]) => {
  const host = await inForce(tunnelTo('bob'));
  Object.assign(host.policy, change);
  expect(await host.refresh()).toEqual([...(report ? ['load'] : []), 'lease x1', 'bob: in force']);
  expect(host.watch.report).toMatchObject(report ?? { leaseSeconds: 5 });
});

test('a second tunnel to the same peer is admitted by a new load', async () => {
  const host = await inForce(tunnelTo('bob'));
  host.tunnels.push(tunnelTo('bob', { interface: 'bob2' }));
  expect(await host.refresh()).toEqual([`bob2 = ${OWN.bob}`, 'load', 'lease x1', 'bob: in force', 'bob2: in force']);
});

test.for([false, true])('a tailnet that wants flow logs is read only with bypass-flow-logs (%s)', async (mayBypass) => {
  const [alice, bob] = ['alice', 'bob'].map((name, index) => new Tailscaled(name, index + 1, () => [alice, bob]));
  const netmap = (await alice.api.netmap()).parse();
  netmap.SelfNode.Capabilities = ['https://tailscale.com/cap/data-plane-audit-logs'];
  const { platform, registry } = rig(tunnelTo('bob'));
  const watch = new AclWatch(
    {
      ...platform,
      api: { ...alice.api, netmap: async () => ({ bytes: Buffer.alloc(0), parse: () => netmap }) },
      tailnet: { status: async () => ({ ...(await alice.api.status({})), scope: '' }) },
      settings: () => ({ 'bypass-flow-logs': mayBypass }),
    },
    registry,
  );
  if (mayBypass) expect([...(await watch.read()).peers.keys()]).toEqual(['bob']);
  else await expect(watch.read()).rejects.toThrow('flow logs');
});

test('a slow reading brings a longer lease, and peers are told so', async () => {
  const host = await inForce(tunnelTo('bob'));
  await pass(60);
  host.readPolicy.mockImplementationOnce(() => pause(1000).then(() => host.policy));
  expect([await host.refresh(), host.watch.report.leaseSeconds]).toEqual([['lease x2', 'bob: in force'], 10]);
});

test('a failed reading tells the controller before the rules load, admits nobody and renews nothing', async () => {
  const bob = tunnelTo('bob');
  const host = await inForce(bob);
  host.readPolicy.mockImplementationOnce(refuse);
  expect(await host.refresh()).toEqual(['bob: Unexpected error: No.', 'load', 'bob: Unexpected error: No.']);
  expect(host.watch.policyOf(bob)).toBeUndefined();
  expect(await host.refresh()).toEqual(['load', 'lease x1', 'bob: in force']);
});

test('a kernel that cannot splice is tried again only after a minute', async () => {
  const bob = tunnelTo('bob');
  const host = rig(bob);
  host.platform.spliceSupport.mockImplementationOnce(refuse);
  expect(await host.refresh()).toContain('bob: Unexpected error: No.');
  expect(host.watch.hasCovered(bob)).toBe(true);
  await pass(59);
  expect(await host.refresh()).toEqual([]);
  await pass(1);
  expect(await host.refresh()).toContain('bob: in force');
});

test('rules that fail to load get no lease, and are tried again, even if the change is undone', async () => {
  const host = await inForce(tunnelTo('bob'));
  host.policy.ownPorts = [22];
  host.failures = [{ devices: [], error: new Error('nft failed') }];
  expect(await host.refresh()).toEqual(['load', 'bob: nft failed']);
  expect(await host.refresh()).toEqual(['load', 'bob: nft failed']);
  host.policy.ownPorts = [];
  host.failures = [];
  expect(await host.refresh()).toEqual(['load', 'lease x1', 'bob: in force']);
});

test.for([
  ['is missing', []],
  ['has no address in common with this host', [['bob', { pairs: [], networks: [] }]]],
])('a peer that %s falls back at once, and alone', async ([, entries]) => {
  const host = await inForce(tunnelTo('bob'), tunnelTo('carol'));
  host.policy.peers = new Map([...entries, ...routing({ carol: [] })]);
  const absent = "bob: bob is not in tailscaled's map";
  expect(await host.refresh()).toEqual([absent, 'load', 'lease x1', absent, 'carol: in force']);
});

test('a peer whose ACLs are past the limit falls back with that reason, unless no routes are carried', async () => {
  const host = await inForce(tunnelTo('bob'));
  host.policy.peers = new Map([['bob', { pairs: [PAIR], sources: [], excess: 'too many' }]]);
  expect(await host.refresh()).toContain('bob: too many');
  host.settings['carry-routes'] = false;
  expect(await host.refresh()).toContain('bob: in force');
});

test('only a connector before version 2.2 is told to keep routed traffic on Tailscale', async () => {
  const host = await inForce(tunnelTo('bob'));
  function told(isConnector: boolean, seesLoss: boolean) {
    Object.assign(host.policy.peers.get('bob'), { isConnector });
    Object.assign(host.controller, { counters: { seesLoss } });
    return host.watch.reportTo(host.tunnels[0]).routes;
  }
  expect([told(true, false), told(true, true), told(false, false)]).toEqual(['userspace', 'yes', 'yes']);
});

test('a route enters AllowedIPs before the rules use it, and leaves after them', async () => {
  const host = await inForce(tunnelTo('bob'));
  async function routes(...networks: string[]) {
    host.policy.peers = routing({ bob: networks });
    return (await host.refresh()).slice(0, -2);
  }
  expect(await routes(LAN)).toEqual([`bob + ${LAN}`, 'load']);
  expect(await routes('10.1.0.0/16')).toEqual(['bob + 10.1.0.0/16', 'load']);
  expect(await routes('10.2.0.0/24')).toEqual(['bob + 10.2.0.0/24', 'load', `bob - ${LAN},10.1.0.0/16`]);
  expect(await routes(LAN)).toEqual([`bob + ${LAN}`, 'load', 'bob - 10.2.0.0/24']);
});

test.for([
  ['off', { 'carry-routes': false }, {}],
  ['userspace', {}, { routesInUserspace: true }],
])('once routes are "%s", they leave AllowedIPs and the controller is told', async ([routes, settings, policy]) => {
  const host = rig(tunnelTo('bob'));
  host.policy.peers = routing({ bob: [LAN] });
  expect(await host.refresh()).toContain(`bob = ${OWN.bob},${LAN}`);
  Object.assign(host.settings, settings);
  Object.assign(host.policy, policy);
  expect(await host.refresh()).toEqual(['bob: routes-changed', 'load', `bob - ${LAN}`, 'lease x1', 'bob: in force']);
  expect(host.watch.report.routes).toBe(routes);
});

/** bob loses a route, but WireGuard will not give it up. */
async function withStaleRoute() {
  const host = rig(tunnelTo('bob'), tunnelTo('carol'));
  host.policy.peers = routing({ bob: [LAN], carol: [] });
  await host.refresh();
  host.policy.peers = routing({ bob: [], carol: [] });
  host.devices.removeAllowedIps.mockImplementationOnce(refuse);
  return host;
}

test('a tunnel that keeps a stale source is cut off before the others get their lease, and is then set afresh', async () => {
  const host = await withStaleRoute();
  const fault = 'bob: its AllowedIPs cannot be set. No.';
  expect(await host.refresh()).toEqual(['load', 'load', 'lease x1', fault, 'carol: in force']);
  expect(host.tunnels.map((tunnel) => host.watch.isCutOff(tunnel))).toEqual([true, false]);
  expect(host.watch.policyOf(host.tunnels[0])).toBeUndefined();
  expect(await host.refresh()).toEqual([`bob = ${OWN.bob}`, 'load', 'lease x1', 'bob: in force', 'carol: in force']);
});

test.for([
  ['bob', ['load', 'load', 'bob: tc failed', 'carol: tc failed']],
  ['carol', expect.arrayContaining(['lease x1', 'carol: in force'])],
])('only a failure to cut that tunnel off withholds the lease (the failure is on %s)', async ([device, expected]) => {
  const host = await withStaleRoute();
  host.failures = [{ devices: [device], error: new Error('tc failed') }];
  expect(await host.refresh()).toEqual(expected);
});

test('a tunnel that was not admitted anyway is cut off too', async () => {
  const host = rig(tunnelTo('bob'));
  host.policy.peers = routing({});
  await host.refresh();
  host.tunnels[0].settings.AllowedIPs = [LAN];
  host.devices.changePeer.mockImplementationOnce(refuse);
  expect(await host.refresh()).toContain('load');
});

test('the kernel is waited for, a silent wireguard-go for 2 s, and one known to hang is not asked', async () => {
  const kernel = rig(tunnelTo('bob'));
  kernel.devices.changePeer.mockImplementationOnce(() => pause(3000));
  expect(await kernel.refresh()).toContain('bob: in force');

  const host = rig(tunnelTo('bob', { backend: 'userspace' }));
  const began = performance.now();
  host.devices.changePeer.mockImplementationOnce(hang);
  expect(await host.refresh()).toContain('bob: its wireguard-go does not answer');
  host.controller.isWireGuardHung = true;
  expect(await host.refresh()).toContain('bob: its wireguard-go does not answer');
  expect([performance.now() - began, host.devices.changePeer.mock.calls.length]).toEqual([2000, 1]);
});

/** A running watch, and the seconds at which it has read the policy. */
function started(policy: object, ...tunnels: ReturnType<typeof tunnelTo>[]) {
  const host = rig(...tunnels);
  const readAt: number[] = [];
  host.readPolicy.mockImplementation(async () => {
    readAt.push(performance.now() / 1000);
    return { ...host.policy, ...policy };
  });
  host.watch.start();
  return { ...host, readAt };
}

test.for([
  ['a small tailnet', {}, [0, 2, 4]],
  ['a large tailnet', { nodeCount: 501 }, [0, 4]],
  ['a tailnet with routes', { hasRoutes: true }, [0, 0.5, 2.5, 4.5]],
])('%s, which announces a change at 0.1 s, is read at its own pace', async ([, policy, expected]) => {
  const { watch, readAt } = started(policy, tunnelTo('bob'));
  watch.onTailnetChange();
  await pass(0.1);
  watch.onTailnetChange();
  await pass(4.9);
  expect(readAt).toEqual(expected);
});

test('polling begins with the first tunnel, and goes on after an error', async () => {
  const { registry, platform, tunnels, readAt } = started({});
  await pass(10.25);
  tunnels.push(tunnelTo('bob'));
  platform.renewLease.mockImplementationOnce(refuse);
  registry.onChange.mock.calls[0][0]();
  await pass(5);
  expect([readAt, platform.log.debug.mock.calls]).toEqual([[12.25, 14.25], [['Could not put the ACLs in force: No.']]]);
});

test('an emptied table gets its lease at once, unless the daemon is stopping', async () => {
  const { platform, readAt } = started({}, tunnelTo('bob'));
  const [[onEmptied]] = platform.onTableEmptied.mock.calls;
  await pass(1);
  onEmptied();
  await pass(0.1);
  await finish(platform.tasks.stop());
  onEmptied();
  await pass(5);
  expect(readAt).toEqual([0, 1]);
});
