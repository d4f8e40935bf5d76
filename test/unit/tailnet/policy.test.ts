// What the policy means for packets is in routing/splice/acl.test.ts.
import { expect, test } from 'vitest';
import { overlapTest } from '../../../src/common/networks.ts';
import { formatTable } from '../../../src/routing/nft.ts';
import { readNetmap } from '../../../src/tailnet/netmap.ts';
import { routingTable } from '../../../src/tailnet/policy.ts';
import { prefsReply, statusReply } from '../../../src/tailnet/replies.ts';
import { ALICE, aclRule, node, policyReader, readPolicy, SELF, splicePlan, type Tailscaled } from '../support/hosts.ts';

const FLOW_LOGS = 'https://tailscale.com/cap/data-plane-audit-logs';
const BOTH = new Set(['alice', 'carol']);
const failureOf = (given: Tailscaled) =>
  readPolicy(given).then(
    () => 'none',
    ({ code, message }) => `${code}: ${message}`,
  );

test.for([
  ['no netmap', { netmap: undefined }, /^tailscale-unavailable/],
  ["another login's netmap", { self: { Key: 'nodekey:other' } }, /^tailscale-unavailable/],
  ['no ShieldsUp', { prefs: { ShieldsUp: undefined } }, /^host-unfit.*1\.102\.5: prefs\.ShieldsUp is missing/],
  [
    'a source that is no network',
    { filter: [aclRule(['*'], [SELF], [1])] },
    /^host-unfit.*PacketFilter\.0\.Srcs\.0 has/,
  ],
  ['a port out of range', { filter: [aclRule([ALICE], [SELF], [65_536])] }, /^host-unfit.*Ports\.First has/],
  ['flow logs', { self: { CapMap: { [FLOW_LOGS]: null } } }, /^host-unfit.*flow logs of self/],
  ['flow logs, in the older form', { self: { Capabilities: [FLOW_LOGS] } }, /^host-unfit.*flow logs of self/],
  ['flow logs that root has waived', { self: { Capabilities: [FLOW_LOGS] }, mayBypassFlowLogs: true }, /^none$/],
])('reading with %s', async ([, given, failure]) => {
  expect(await failureOf(given)).toMatch(failure);
});

test('the peer may be told how to waive flow logs', async () => {
  await expect(readPolicy({ self: { Capabilities: [FLOW_LOGS] } })).rejects.toMatchObject({
    shareable: true,
    hint: expect.stringContaining('bypass-flow-logs = true'),
  });
});

test('a reading is reused only while nothing that it depends on has changed', async () => {
  const given: Tailscaled = { filter: [aclRule([ALICE], [SELF], [22])] };
  const read = policyReader(given);
  const openPorts = async () => (await read(BOTH)).peers.get('alice').pairs[0].permissions.ports.tcp.flat();
  const first = await read(BOTH);
  expect(await read(BOTH)).toBe(first);

  given.others = [node(9, 'dave')];
  const second = await read(BOTH);
  expect(second.nodeCount).toBe(3);
  expect(second.peers).toBe(first.peers);

  given.filter = [aclRule([ALICE], [SELF], [80])];
  expect(await openPorts()).toEqual([80, 80]);
  given.prefs = { ShieldsUp: true };
  expect(await openPorts()).toEqual([]);
  given.servePorts = [443];
  expect((await read(BOTH)).ownPorts).toEqual([443]);
  expect([...(await read(new Set(['carol']))).peers.keys()]).toEqual(['carol']);
});

test('only the families that both nodes have make a pair', async () => {
  const { peers } = await readPolicy({ self: { Addresses: ['nonsense', `${SELF}/32`] }, carol: { Addresses: null } });
  expect(peers.get('alice').pairs).toMatchObject([{ self: SELF, peer: ALICE }]);
  expect(peers.get('carol').pairs).toEqual([]);
});

test.for([
  ['nobody', {}, false],
  [
    'nobody, by a control server that sends no AllowedIPs',
    { self: { AllowedIPs: null }, alice: { AllowedIPs: null } },
    false,
  ],
  ['this node', { self: { routes: ['10.1.0.0/16'] } }, true],
  ['a peer', { alice: { routes: ['10.2.0.0/16'] }, prefs: { RouteAll: false } }, true],
  ['a node without a tunnel', { others: [node(9, 'dave', { routes: ['10.9.0.0/16'] })] }, false],
])('routes are on offer from %s', async ([, given, hasRoutes]) => {
  expect(await readPolicy(given)).toMatchObject({ hasRoutes, routesInUserspace: false, ownRoutes: [], ownPorts: [] });
});

test("this node's routes are those that it advertises, less the malformed and Tailscale's own", async () => {
  const AdvertiseRoutes = ['10.1.0.0/16', '10.2.0.0/16', '10.3.0.1/16', 'fd7a:115c:a1e0:b1a::/64'];
  const self = { routes: ['10.1.0.0/16'], Hostinfo: { UserspaceRouter: true } };
  expect(await readPolicy({ prefs: { AdvertiseRoutes }, self })).toMatchObject({
    ownRoutes: ['10.1.0.0/16', '10.2.0.0/16'],
    approvedRoutes: ['10.1.0.0/16'],
    routesInUserspace: true,
  });
});

const [LOW, HIGH] = ['10.2.0.0/25', '10.2.0.128/25'];
const dave = (more: object, id = 9) => ({ others: [node(9, 'dave', { ID: id, ...more })] });
test.for([
  ['no rival', {}, [LOW, HIGH]],
  ['a later node with the same prefix', dave({ routes: [HIGH] }), [LOW, HIGH]],
  ['an earlier node with the same prefix', dave({ routes: [HIGH] }, 1), [LOW]],
  ['such a node that has expired', dave({ routes: [HIGH], Expired: true }, 1), [LOW, HIGH]],
])("a peer's routes in use, with %s", async ([, given, routes]) => {
  const { peers } = await readPolicy({ alice: { routes: [LOW, HIGH] }, ...given });
  expect([peers.get('alice').routes, peers.get('carol').routes]).toEqual([routes, []]);
});

test.for(['10.2.0.1/32', '100.63.0.1/32', '100.128.0.1/32', '100.7.0.1/32', '10.100.64.1/32', 'fd7a:115c:a1e1::1/128'])(
  "another node's address %s is not behind an exit node",
  async (address) => {
    const { peers } = await readPolicy({
      alice: { routes: ['0.0.0.0/0', '::/0'] },
      prefs: { ExitNodeID: 'alice' },
      ...dave({ Addresses: [address], AllowedIPs: null }),
    });
    expect(['192.0.2.1/32', address].map(overlapTest(peers.get('alice').networks))).toEqual([true, false]);
  },
);

test("this node's own address is not behind an exit node, even outside Tailscale's ranges", async () => {
  const read = policyReader({
    self: { Addresses: ['10.200.0.1/32'] },
    alice: { routes: ['0.0.0.0/0'] },
    prefs: { ExitNodeID: 'alice' },
  });
  const { networks } = (await read(new Set(['alice']))).peers.get('alice');
  expect(['10.200.0.2/32', '10.200.0.1/32'].map(overlapTest(networks))).toEqual([true, false]);
});

test('the routing table leaves out the nodes that have only their usual addresses', () => {
  const Peers = [64, 79, 115, 127].map((byte) =>
    node(2, 'usual', { AllowedIPs: [`100.${byte}.0.2/32`, 'fd7a:115c:a1e0::2/128'] }),
  );
  const netmap = readNetmap({
    SelfNode: node(1, 'self'),
    Peers: [...Peers, node(3, 'router', { routes: ['10.0.0.0/8'] })],
  });
  expect(routingTable(netmap, { RouteAll: true }).map(({ id, routes }) => [id, routes])).toEqual([
    ['self', []],
    ['router', ['10.0.0.0/8']],
  ]);
});

test('rules that differ only in ports or destinations become one grant, and irrelevant ones none', async () => {
  const filter = [
    aclRule([ALICE], ['10.1.1.0/24', '10.1.3.0/24'], [80], { IPProto: [6] }),
    aclRule([ALICE], ['10.1.1.0/24', '10.1.3.0/24'], [81], { IPProto: [6] }),
    aclRule([ALICE], ['10.9.0.0/24'], [22]),
    aclRule(['100.64.0.9'], ['10.1.1.0/24'], [22]),
  ];
  const grantsWith = async (AdvertiseRoutes) =>
    (await readPolicy({ filter, prefs: { AdvertiseRoutes } })).peers.get('alice').grants;
  expect(await grantsWith(['10.1.0.0/16'])).toEqual([
    {
      sources: [`${ALICE}/32`],
      destinations: ['10.1.1.0/24', '10.1.3.0/24'],
      permissions: { ports: { tcp: [[80, 81]], udp: [], sctp: [] }, icmp: true, otherProtocols: [] },
    },
  ]);
  filter.push(aclRule([ALICE], [SELF], [22]));
  expect(await grantsWith(null)).toEqual([]);
});

test("this node's PeerAPI port comes from tailscaled, and a peer's from the control server", async () => {
  const { peerApiPorts } = statusReply.parse({
    BackendState: 'Running',
    Self: { ID: 'self', PeerAPIURL: ['http://100.64.0.1:40004', 'http://[fd7a:115c:a1e0::1]:40006'] },
  });
  const Services = ['peerapi4', 'peerapi6', 'peerapi-dns-proxy', 'tcp'].map((Proto, index) => ({
    Proto,
    Port: 10 + index,
  }));
  const { ownPorts, peers } = await readPolicy({ status: { peerApiPorts }, alice: { Hostinfo: { Services } } });
  expect([ownPorts, peers.get('alice').ports]).toEqual([
    [40_004, 40_006],
    [10, 11],
  ]);
});

test('the addresses of apps are not behind an exit node, and a connector is known as one', async () => {
  const pools = [{ v4MagicIPPool: ['198.18.0.1-198.18.0.200', 'nonsense'], v6MagicIPPool: ['fd09::-fd09::100'] }];
  const given = {
    self: { CapMap: { 'tailscale.com/app-connectors-experimental-ippools': pools } },
    alice: { routes: ['0.0.0.0/0', '::/0'], Hostinfo: { AppConnector: true } },
    prefs: { ExitNodeID: 'alice' },
  };
  const { peers, isConnector } = await readPolicy(given);
  const edges = ['198.18.0.0', '198.18.0.1', '198.18.0.200', '198.18.0.201', 'fd09::100', 'fd09::101'];
  expect(edges.filter(overlapTest(peers.get('alice').networks))).toEqual(['198.18.0.0', '198.18.0.201', 'fd09::101']);
  expect([isConnector, peers.get('alice').isConnector, peers.get('carol').isConnector]).toEqual([false, true, false]);
  const other = await readPolicy({
    ...given,
    self: {},
    prefs: prefsReply.parse({ AppConnector: { Advertise: true } }),
  });
  expect([other.isConnector, other.peers.get('alice').isConnector]).toEqual([true, false]);
});

const scattered = (start: string, length: number) =>
  Array.from({ length }, (_, index) => `${start}.${index >> 7}.${2 * (index % 128)}/32`);
const betweenRouters = (sources: number, destinations: number) => ({
  alice: { routes: ['10.2.0.0/16'] },
  prefs: { AdvertiseRoutes: ['10.1.0.0/16'] },
  filter: [
    {
      ...aclRule(scattered('10.2', sources), [], []),
      Dsts: scattered('10.1', destinations).map((Net, index) => ({ Net, Ports: { First: index, Last: index } })),
    },
  ],
});

test("a rule's sources are written out once, even if each destination has a port of its own", async () => {
  const { inet } = await splicePlan(betweenRouters(50, 50));
  const table = formatTable('inet t', inet);
  expect([table.split('10.2.0.98/32').length - 1, table.includes('{ 10.1.0.98/32 } tcp dport { 49 }')]).toEqual([
    1,
    true,
  ]);
});

test('a peer with too many networks is past the limit, and alone', async () => {
  const { peers } = await readPolicy(betweenRouters(20_000, 1));
  expect(peers.get('alice')).toMatchObject({ grants: [], excess: expect.stringContaining('20001 networks') });
  expect(peers.get('carol').excess).toBeUndefined();
});

test('rules have a limit for each peer, and one for all', async () => {
  const given = { ...betweenRouters(1, 4001), others: [node(8, 'dave'), node(9, 'erin')] };
  const [rule] = given.filter;
  given.filter.push({ ...rule, Srcs: ['100.64.0.3/32', '100.64.0.8/31'], Dsts: rule.Dsts.slice(1) });
  const { peers } = await policyReader(given)(new Set(['alice', 'carol', 'dave', 'erin']));
  expect([...peers.values()].map(({ excess }) => excess?.match(/\d+/g))).toEqual([
    ['4001', '4000'],
    undefined,
    undefined,
    ['12000', '10000'],
  ]);
});
