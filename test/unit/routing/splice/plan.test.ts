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
      const host = await splicedHost({ ...OPEN, alice: { routes: ['10.2.0.0/16', 'fd02::/64'] } }, changes);
      expect(host.send({ ...OUT, ...packet })).toBe(way);
    });
  });
}

table('while the tunnel carries', { alice: { peerPorts: [22] } }, [
  ['alice', 'TCP', {}],
  ['alice', 'TCP over IPv6', V6],
  ['alice', 'UDP', { protocol: 'udp' }],
  ['alice', 'SCTP', { protocol: 'sctp' }],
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
  ['alice', 'a forwarded packet', { from: '192.168.1.9' }],
  ['tailscale', 'a forwarded packet for a peer that routes nothing', { from: '192.168.1.9', to: CAROL }],
  ['tailscale', 'a packet from another tailnet address', { from: '100.100.0.1' }],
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

test('only what leaves by the Tailscale link is marked', async () => {
  expect((await splicedHost(OPEN)).run('postrouting', { ...OUT, oif: 'eth0' }).mark).toBe(0);
});

test('a tunnel that does not carry still admits what the peer sends', async () => {
  expect((await splicedHost(OPEN, NOT_CARRYING)).receive('alice', IN)).toBe(true);
});

test("the gate's mark is gone before the host's firewall sees the packet", async () => {
  const host = await splicedHost(OPEN);
  const { mark } = host.run('ingress', { ...IN, iif: HOP_LINK });
  expect([mark, host.run('prerouting', { ...IN, mark, iif: 'tailscale0' }).mark]).toEqual([0x7700_0000, 0]);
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

describe.for([
  ['UDP', { from: SELF, to: ALICE, protocol: 'udp' }],
  ['UDP over IPv6', { ...V6, protocol: 'udp' }],
  ['SCTP', { from: SELF, to: ALICE, protocol: 'sctp' }],
  ["UDP to the peer's subnet", { from: SELF, to: '10.2.0.5', protocol: 'udp' }],
])('%s', ([, ends]) => {
  const alice = { routes: ['10.2.0.0/16'] };
  const ours = { ...ends, sport: 4000, dport: 53 };
  const hers = { ...ends, from: ends.to, to: ends.from, sport: 4000, dport: 53 };
  const serving = { alice, filter: [aclRule(ANYWHERE, ANYWHERE, [53], { IPProto: [17, 132] })] };

  test.for([true, false])(
    'the gate admits a reply for ten minutes after our request (carrying: %s)',
    async (isCarrying) => {
      const host = await splicedHost({ alice }, { alice: { isCarrying } });
      const admits = (changes = {}) => host.receive('alice', { ...replyTo(ours), ...changes }, { hasLease: true });
      expect(admits()).toBe(false);
      expect(host.send(ours)).toBe(isCarrying ? 'alice' : 'tailscale');
      expect([admits({ sport: 54 }), admits({ dport: 4001 }), admits({ protocol: 'tcp' })]).toEqual([
        false,
        false,
        false,
      ]);
      for (const [pause, isAdmitted] of [
        [599_000, true],
        [599_000, true],
        [600_000, false],
      ]) {
        host.clock.ms += pause;
        expect(admits()).toBe(isAdmitted);
      }
    },
  );

  test('our reply goes the way that her request came', async () => {
    const host = await splicedHost(serving);
    expect(host.send(replyTo(hers))).toBe('tailscale');
    for (const by of ['alice', 'tailscale', 'alice']) {
      host.receive(by, hers);
      expect(host.send(replyTo(hers))).toBe(by);
    }
  });

  test('after a fallback, our reply takes the tunnel only just after a request did', async () => {
    const host = await splicedHost(serving, NOT_CARRYING);
    host.receive('alice', hers);
    expect(host.send(replyTo(hers))).toBe('alice');
    host.clock.ms += 2000;
    expect(host.send(replyTo(hers))).toBe('tailscale');
  });

  test('a flow that we have answered outlives the rule that let it in, as in tailscaled', async () => {
    const host = await splicedHost(serving);
    host.send(replyTo(hers));
    host.load(wantedWith(snapshot(), [await splicePlan({ alice })]), snapshot());
    expect([host.receive('alice', hers), host.receive('alice', { ...hers, sport: 4001 })]).toEqual([true, false]);
  });
});

test.for([
  ['all ports', open(1, 65535), false],
  ['all but the first', open(2, 65535), true],
  ['all but the last', open(0, 65534), true],
  ['all ports of one family', { filter: [aclRule(ANYWHERE, ['::/0'], [0, 65535])] }, true],
])('UDP flows are recorded unless the ACLs would admit any reply: %s', async ([, tailscaled, isRecorded]) => {
  const host = await splicedHost(tailscaled);
  const request = { ...OUT, protocol: 'udp', sport: 4000 };
  expect(host.send(request)).toBe('alice');
  host.load(wantedWith(snapshot(), [await splicePlan({})]), snapshot());
  expect(host.receive('alice', replyTo(request))).toBe(isRecorded);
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

test("a flow to the peer's subnet is recorded even if the peer itself may send any UDP", async () => {
  const filter = [aclRule([ALICE, ALICE6], ANYWHERE, [0, 65535])];
  const host = await splicedHost({ filter, alice: { routes: ['10.2.0.0/16'] } });
  const request = { ...OUT, to: '10.2.0.5', protocol: 'udp', sport: 4000 };
  expect([host.send(request), host.receive('alice', replyTo(request))]).toEqual(['alice', true]);
});

test('while every tunnel carries, no packet pays for the record that only a fallback needs', async () => {
  const rules = (await splicePlan(OPEN)).inet.flatMap(({ rules = [] }) => rules);
  expect(rules.filter((rule) => rule.includes('@just_by_tunnel'))).toEqual([]);
});

test('a tunnel gets the hop before it gets any rules, and an unspliced one is kept down', async () => {
  const splice = { links: ['alice', 'carol'], cutLinks: [], gateLink: HOP_LINK };
  expect(await splicePlan(OPEN, { ruledLinks: [] })).toEqual({ links: [HOP_LINK], splice });
  expect(planUnspliced(['alice']).linksDown).toEqual(['alice']);
});
