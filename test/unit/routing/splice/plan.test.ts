// Which way the splice sends each packet, and how the lease and earlier packets change that.
import { describe, expect, test } from 'vitest';
import { HOP_LINK } from '../../../../src/routing/numbers.ts';
import { planUnspliced } from '../../../../src/routing/splice/plan.ts';
import {
  ALICE,
  ALICE6,
  aclRule,
  CAROL,
  nftablesWith,
  SELF,
  SELF6,
  snapshot,
  splicedHost,
  splicePlan,
  wantedWith,
} from '../../support/hosts.ts';
import type { Packet } from '../../support/nftables.ts';

const ANYWHERE = ['0.0.0.0/0', '::/0'];
const open = (...ports: number[]) => ({ filter: [aclRule(ANYWHERE, ANYWHERE, ports)] });
const OPEN = open(0, 65535);
const ROUTERS = {
  ...OPEN,
  alice: { routes: ['10.2.0.0/16', 'fd02::/64'] },
  prefs: { AdvertiseRoutes: ['192.168.1.0/24', '100.0.0.0/8'] },
};
const OUT = { from: SELF, to: ALICE, dport: 80 };
const IN = { from: ALICE, to: SELF, dport: 80 };
const V6 = { from: SELF6, to: ALICE6 };
const PROBE = { protocol: 'udp', sport: 642, dport: 642 };
const NOT_CARRYING = { alice: { isCarrying: false } };
const replyTo = ({ from, to, sport, dport, ...rest }: Packet) => ({
  ...rest,
  from: to,
  to: from,
  sport: dport,
  dport: sport,
  isReply: true,
});

type Row = [way: string, what: string, packet: Partial<Packet>];

function table(title: string, changes: object, rows: Row[]) {
  describe(title, () => {
    test.for(rows)('by %s: %s', async ([way, , packet]) => {
      const host = await splicedHost(ROUTERS, changes);
      expect(host.send({ ...OUT, ...packet })).toBe(way);
    });
  });
}

table('while the tunnel carries', { alice: { peerPorts: [22] } }, [
  ['alice', 'TCP', {}],
  ['alice', 'TCP over IPv6', V6],
  ['alice', 'UDP', { protocol: 'udp' }],
  ['alice', 'a ping', { protocol: 'icmp' }],
  ['carol', "carol's traffic", { to: CAROL }],
  ['tailscale', 'a node without a tunnel', { to: '100.64.0.9' }],
  ['tailscale', 'a call to her daemon', { dport: 642 }],
  ['tailscale', 'a call to the original', { ...V6, dport: 41_642 }],
  ['tailscale', "our daemon's answer", { sport: 642 }],
  ['tailscale', 'a port that her tailscaled serves', { dport: 22 }],
  ['carol', 'that port on another peer', { to: CAROL, dport: 22 }],
  ['alice', 'that port as our source', { sport: 22 }],
  ['alice', 'a test connection', { sport: 600, dport: 642 }],
  ['alice', 'the answer to her test', { sport: 642, dport: 639 }],
  ['tailscale', 'IPv6 options', { ...V6, extensionHeader: 60 }],
  ['alice', 'her subnet', { to: '10.2.0.5' }],
  ['alice', 'her IPv6 subnet', { ...V6, to: 'fd02::5' }],
  ['alice', "her tailscaled's port in her subnet", { to: '10.2.0.5', dport: 22 }],
  ['alice', 'a packet from our subnet', { from: '192.168.1.9' }],
  ['alice', 'the same for her subnet', { from: '192.168.1.9', to: '10.2.0.5' }],
  ['tailscale', 'a packet from outside our routes', { from: '203.0.113.9' }],
  ['tailscale', 'the same over IPv6', { ...V6, from: '2001:db8::9' }],
  ['tailscale', 'a packet from another tailnet address, which a route of ours covers', { from: '100.100.0.1' }],
  ['tailscale', "another node's subnet", { to: '10.3.0.5' }],
]);

table('while it does not carry', NOT_CARRYING, [
  ['tailscale', 'TCP', {}],
  ['tailscale', 'UDP', { protocol: 'udp' }],
  ['tailscale', 'a ping', { protocol: 'icmp' }],
  ['tailscale', 'her subnet', { to: '10.2.0.5' }],
  ['tailscale', "the test's ports in her subnet", { to: '10.2.0.5', sport: 600, dport: 642 }],
  ['alice', 'a test connection', { sport: 600, dport: 642 }],
  ['alice', 'a probe', PROBE],
  ['alice', 'a probe over IPv6', { ...PROBE, ...V6 }],
  ['tailscale', "UDP to the probes' port from another", { ...PROBE, sport: 643 }],
  ['tailscale', "UDP from the probes' port to another", { ...PROBE, dport: 643 }],
  ['tailscale', "the probes' ports in her subnet", { ...PROBE, to: '10.2.0.5' }],
  ['tailscale', "a forwarded packet with the probes' ports", { ...PROBE, from: '192.168.1.9' }],
  ['carol', "carol's traffic", { to: CAROL }],
]);

table('to a peer whose gate admits no routed traffic', { isSent: false }, [
  ['alice', 'TCP', {}],
  ['tailscale', 'her subnet', { to: '10.2.0.5' }],
  ['tailscale', 'a forwarded packet', { from: '192.168.1.9' }],
]);

table('on an app connector, or to an older peer', { followsPeer: true }, [
  ['alice', "this host's own packet", {}],
  ['tailscale', 'a new connection from our subnet', { from: '192.168.1.9' }],
  ['tailscale', 'a datagram from it', { from: '192.168.1.9', protocol: 'udp' }],
  ['tailscale', 'a ping from it', { from: '192.168.1.9', protocol: 'icmp' }],
  ['tailscale', 'a later fragment from it', { from: '192.168.1.9', protocol: 'udp', fragmentOffset: 10 }],
]);

test.for(['tcp', 'udp', 'icmp'])(
  'there, a forwarded reply goes the way that its own request came: %s',
  async (protocol) => {
    const host = await splicedHost(ROUTERS, { followsPeer: true });
    const request = (id: number) => ({ ...IN, to: '192.168.1.9', protocol, sport: id, icmpId: id });
    const ways = () => [1, 2].map((id) => host.send({ ...replyTo(request(id)), icmpType: 'echo-reply' }));
    host.receive('tailscale', request(1));
    host.receive('alice', request(2));
    expect(ways()).toEqual(['tailscale', 'alice']);
    host.receive('tailscale', request(2));
    expect(ways()).toEqual(['tailscale', 'tailscale']);
  },
);

test('only what leaves by the Tailscale link is marked', async () => {
  expect((await splicedHost(OPEN)).run('postrouting', { ...OUT, oif: 'eth0' }).mark).toBe(0);
});

test('a tunnel that does not carry still admits what the peer sends', async () => {
  expect((await splicedHost(OPEN, NOT_CARRYING)).receive('alice', IN)).toBe(true);
});

test.for(['tcp', 'udp', 'icmp'])("the gate's mark is gone before the host's firewall sees %s", async (protocol) => {
  const host = await splicedHost(OPEN);
  const { mark } = host.run('ingress', { ...IN, protocol, iif: HOP_LINK });
  expect([mark >>> 24, host.run('prerouting', { ...IN, protocol, mark, iif: 'tailscale0' }).mark]).toEqual([0x77, 0]);
});

test.for([
  ['the ACLs have narrowed', open(443), {}],
  ['a route has gone', { ...OPEN, alice: { routes: [] } }, {}],
  ['no ACLs are known', OPEN, { admitted: [] }],
])('a saved table admits nothing once %s, though it has a lease', async ([, given, changes]) => {
  const saved = await splicePlan({ ...OPEN, alice: { routes: ['10.2.0.0/16'] } });
  const admits = ({ splice }) =>
    nftablesWith(snapshot(), [{ ...saved, splice }]).receive('alice', IN, { hasLease: true });
  expect([admits(saved), admits(await splicePlan(given, changes))]).toEqual([true, false]);
});

test.for(['egress-hook', 'clsact', 'root'])('the outlet %s is the only one in use', async (outlet) => {
  const { netdev } = await splicePlan(OPEN, { outlet });
  expect(netdev.some(({ hook }) => hook.hook === 'egress')).toBe(outlet === 'egress-hook');
  expect((await splicedHost(OPEN, { outlet })).send(OUT)).toBe('alice');
});

test.for([true, false])("no rule turns on conntrack among this version's peers (carrying: %s)", async (isCarrying) => {
  const peer = { isCarrying, udp: { open: [], epoch: 1, isFull: false } };
  const routed = [{ interface: 'alice', isTransparent: true, addresses: [], allowedIps: [], table: 'off' }];
  const { firewall } = wantedWith(snapshot(), [await splicePlan(OPEN, { alice: peer, carol: peer })], { routed });
  expect(firewall.inet.flatMap(({ rules = [] }) => rules).filter((rule) => /\bct /.test(rule))).toEqual([]);
});

test.for([
  { ...IN, sport: 600, dport: 642 },
  { from: ALICE6, to: SELF6, sport: 642, dport: 600, flags: ['syn', 'ack'] },
  { ...IN, ...PROBE },
  { from: ALICE6, to: SELF6, ...PROBE },
])('a test or probe passes only through the tunnel: %j', async (packet) => {
  const host = await splicedHost(OPEN);
  expect([host.receive('alice', packet), host.receive('tailscale', packet)]).toEqual([true, false]);
  expect(host.receive('tailscale', { ...packet, sport: 643, dport: 642 })).toBe(true);
});

test("on the loopback, the gate judges the tunnels' packets and leaves the host's own alone", async () => {
  const host = await splicedHost(open(80), { gateLink: 'lo' });
  expect([host.receive('alice', IN), host.receive('alice', { ...IN, dport: 81 })]).toEqual([true, false]);
  expect(host.run('ingress', { from: '127.0.0.1', to: '127.0.0.1', iif: 'lo' }).verdict).toBe('accept');
});

describe('the lease', () => {
  const ways = (host) => [host.receive('alice', IN), host.send(OUT), host.send({ ...OUT, sport: 600, dport: 642 })];
  const [VALID, LAPSED] = [
    [true, 'alice', 'alice'],
    [false, 'tailscale', 'tailscale'],
  ];

  test('is missing from a new table', async () => {
    expect(ways(nftablesWith(snapshot(), [await splicePlan(OPEN)]))).toEqual(LAPSED);
  });

  test.for([1, 2, 4])('lasts %i times the usual length, and then nothing passes in or out', async (factor) => {
    const host = await splicedHost(OPEN);
    host.renewLease(factor);
    host.clock.ms = factor * 5000 - 1;
    expect(ways(host)).toEqual(VALID);
    host.clock.ms++;
    expect(ways(host)).toEqual(LAPSED);
    expect(host.receive('alice', { ...IN, flags: ['ack'] })).toBe(false);
  });

  test.for([
    ['root', {}, VALID],
    ['another user', { uid: 1000 }, LAPSED],
    ['another length', { payload: Buffer.alloc(3) }, LAPSED],
    ['another port', { dport: 643 }, LAPSED],
    ['another link', { oif: 'eth0' }, LAPSED],
  ])('after a datagram of %s', async ([, changes, expected]) => {
    const host = nftablesWith(snapshot(), [await splicePlan(OPEN)]);
    const renewal = { from: '127.0.0.1', to: '127.0.0.1', protocol: 'udp', dport: 642, payload: Buffer.alloc(1) };
    host.run('output', { ...renewal, oif: 'lo', uid: 0, ...changes });
    expect(ways(host)).toEqual(expected);
  });
});

test.for([
  { from: ALICE, to: SELF, protocol: 'icmp' },
  { from: ALICE6, to: SELF6, protocol: 'icmpv6' },
])('an echo reply goes the way that the ping came: $protocol', async (ping) => {
  const host = await splicedHost(OPEN);
  for (const by of ['tailscale', 'alice']) {
    host.receive(by, ping);
    expect(host.send({ ...replyTo(ping), icmpType: 'echo-reply' })).toBe(by);
  }
});

test.for([
  ['cut off from the gate', () => splicePlan(OPEN, { links: [] })],
  ['waiting for the hop', () => splicePlan(OPEN, { host: snapshot({ linkIndexes: new Map() }) })],
  ['without a policy', () => splicePlan(OPEN, { admitted: [] })],
  ['unspliced', () => planUnspliced(['alice'])],
])('nothing passes a tunnel that is %s', async ([, plan]) => {
  const host = nftablesWith(snapshot(), [await plan()]);
  host.renewLease();
  const notForTheTailnet = { from: '10.0.0.1', to: '192.168.1.2' };
  expect([host.receive('alice', IN), host.receive('alice', notForTheTailnet)]).toEqual([false, false]);
  expect(host.run('postrouting', { ...OUT, oif: 'tailscale0' }).mark).toBe(0);
});

test('nothing is marked for a link that has vanished', async () => {
  const host = await splicedHost(OPEN, { host: snapshot({ linkIndexes: new Map([[HOP_LINK, 10]]) }) });
  expect(host.run('postrouting', { ...OUT, oif: 'tailscale0', mark: 5 }).mark).toBe(5);
});

test('there is no gate before the hop exists', async () => {
  expect((await splicePlan(OPEN, { host: snapshot({ linkIndexes: new Map() }) })).netdev).toBeUndefined();
});

test('a tunnel that is cut off leaves the others spliced', async () => {
  expect((await splicePlan(OPEN, { links: ['carol'] })).splice).toMatchObject({
    links: ['carol'],
    cutLinks: ['alice'],
  });
  const host = await splicedHost(OPEN, { links: ['carol'] });
  expect([host.receive('alice', IN), host.receive('carol', { ...IN, from: CAROL })]).toEqual([false, true]);
});

test('a tunnel gets the hop before it gets any rules, and an unspliced one is kept down', async () => {
  const splice = { links: ['alice', 'carol'], cutLinks: [], gateLink: HOP_LINK, outlet: 'egress-hook' };
  expect(await splicePlan(OPEN, { ruledLinks: [] })).toEqual({ links: [HOP_LINK], splice });
  expect(planUnspliced(['alice']).linksDown).toEqual(['alice']);
});
