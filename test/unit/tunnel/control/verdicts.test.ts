// The controller of a tunnel between two hosts of this version, as the leader and as the follower.
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Rig } from './rig.ts';

const GATE = { ports: [22] };
const ACLS = { type: 'acls', validUntil: Number.POSITIVE_INFINITY, gate: GATE };
const PROOFS = /^prove$/;
const HUNG = { code: 'wireguard-hung', text: 'it hangs' };
const verdict = (by: string, code: string, more = {}) => ({
  type: 'state',
  gate: GATE,
  verdict: { by, reason: { code, text: 'so I say' }, proofs: 1, ...more },
});
const proving = (result) => () => [{ result }, 200];

beforeEach(() => void vi.spyOn(Math, 'random').mockReturnValue(1));
afterEach(() => void vi.restoreAllMocks());

const watching = (fields = {}) => new Rig({ theirs: { keepalive: 10, capabilities: ['watch'] }, ...fields }).tell(ACLS);

function leader(fields = {}) {
  const rig = watching(fields).tell({ type: 'state', gate: GATE }).pass(100);
  rig.take();
  return rig;
}

function follower(fields = {}) {
  const rig = watching({ role: 'responder', ...fields }).tell(verdict('tunnel', 'on-demand'));
  rig.pass(100).take();
  return rig;
}

test('the leader proves a tunnel once both gates are open, opens no connection, and says each step once', () => {
  const rig = watching().pass(5);
  expect(rig.take(/prove|test$/)).toEqual([]);
  expect(
    rig
      .tell({ type: 'state', gate: GATE })
      .pass(60)
      .take(/^(prove|test|.*fell-back)$/),
  ).toEqual(['0: prove']);
  expect(rig.announced).toMatchObject([
    { type: 'state', gate: GATE, verdict: { by: 'tailscale', reason: { code: 'untested' }, proofs: 0 } },
    { verdict: { by: 'tailscale', proofs: 1 } },
    { verdict: { by: 'tunnel', reason: { code: 'requested' } } },
  ]);
  expect([rig.answer, rig.controller.fallback.peerReport]).toEqual(['tunnel: requested', GATE]);
});

test("the leader's counters are read quickly during a proof and just after it, and not at all when idle", () => {
  const rig = watching().tell({ type: 'state', gate: GATE });
  expect(rig.pass(30).times(/read-totals/)).toEqual([0, 0.5, 1]);
  expect(
    follower()
      .pass(30)
      .times(/read-totals/),
  ).toEqual([]);
});

test('the leader reads the counters twice as often while they show heavy loss, and the follower does not', () => {
  const readings = (rig: Rig, received: number) => {
    rig.load.out = 1000;
    rig.pass(5).take();
    for (const step of [1, 2])
      rig.controller.counters.wire.out.add({ at: step, sent: step * 9000, received: step * received }, rig.now);
    return rig.pass(3).times(/read-totals/).length;
  };
  expect([readings(leader(), 9000), readings(leader(), 10) >= 6, readings(follower(), 10)]).toEqual([3, true, 2]);
});

test('a host whose gate is closed says why, and offers no report', () => {
  for (const rig of [leader(), follower()]) {
    rig.tell({ ...ACLS, fault: { code: 'acls-not-in-force', text: 'no netmap' } });
    expect(rig.announced.at(-1)).toMatchObject({ gate: undefined, obstacle: { text: 'no netmap' } });
  }
});

test("the peer's obstacle is a fallback, and a new proof follows when it has gone", () => {
  const rig = leader().tell({ type: 'state', gate: GATE, obstacle: HUNG });
  expect(rig.pass(10).controller.fault).toEqual({ ...HUNG, text: 'bob has moved its own traffic there: it hangs' });
  expect([rig.take(/prove|fell-back/), rig.announced.at(-1).obstacle]).toEqual([['0: fell-back'], undefined]);
  expect([rig.tell({ type: 'state', gate: GATE }).pass(1).times(PROOFS), rig.answer]).toEqual([
    [0],
    'tunnel: requested',
  ]);
});

test('a proof counts for nothing if an obstacle came while it ran', () => {
  const rig = watching().tell({ type: 'state', gate: GATE }).pass(0.1);
  rig.tell({ type: 'state', obstacle: HUNG }).tell({ type: 'state', gate: GATE });
  expect([rig.pass(0.15).answer, rig.pass(0.2).answer]).toEqual(['tailscale: wireguard-hung', 'tunnel: requested']);
});

test('a new control connection gets the state again, and nothing is proved until the peer has sent its own', () => {
  const rig = leader().tell({ type: 'peer-daemon', isAway: true }).pass(10);
  const count = rig.announced.length;
  rig.tell({ type: 'peer-daemon', isAway: false }).pass(10);
  expect([rig.announced.length - count, rig.take(PROOFS), rig.answer]).toEqual([1, [], 'tailscale: peer-daemon-gone']);
});

test("a change of this host's routes needs no fallback, since the notice carries it", () => {
  expect(leader().tell({ type: 'routes-changed' }).answer).toBe('tunnel: requested');
});

test.for([
  ['this host has moved', [{ type: 'host-moved' }, { type: 'path-checked', works: true }]],
  ['the path was repaired', [false, true].map((works) => ({ type: 'path-checked', works }))],
] as const)('failed proofs come ever more rarely, until %s', ([, events]) => {
  const rig = watching();
  rig.replies.prove = proving({ loss: 1, rttMs: 20, lastRttMs: 20, largest: 1200 });
  expect(rig.tell({ type: 'state', gate: GATE }).pass(20).times(PROOFS)).toEqual([0, 0.7, 1.9, 4.1, 8.3, 16.5]);
  expect([rig.controller.pathMtu, rig.announced.at(-1).verdict.pathMtu]).toEqual([1260, 1260]);
  for (const event of events) rig.tell(event);
  expect(rig.pass(1).times(PROOFS)).toEqual([0, 0.7]);
});

test('echoes that stop bring a trial, which the peer is told of, and then a fallback', () => {
  const rig = leader();
  rig.isEchoed = false;
  rig.replies.prove = proving('unanswered');
  rig.replies.test = proving('unanswered');
  rig.pass(7);
  expect(rig.announced.slice(3, 5).map(({ verdict }) => [verdict.by, verdict.reason.code])).toEqual([
    ['trial', 'trial'],
    ['tailscale', 'unanswered'],
  ]);
  expect([rig.controller.fallback.standing.trial, rig.controller.fallback.declinesTests]).toEqual([undefined, false]);
});

test.for([
  [0, 1.25],
  [10, 2.5],
])('a peer whose lease is %i s has %d s to echo on an idle tunnel', ([leaseSeconds, seconds]) => {
  const rig = leader().tell({ type: 'state', gate: { ...GATE, leaseSeconds } });
  rig.isEchoed = false;
  const [first, ...rest] = rig.pass(7.9).take(/^(probe|prove)$/);
  const began = rest.find((action) => action.endsWith('prove'));
  expect(Number.parseFloat(began) - Number.parseFloat(first)).toBeCloseTo(seconds);
});

test('if only probes are stopped, test connections take their place, and need the path to be wide enough', () => {
  const blocked = (mtu: number) => {
    const rig = watching({ path: { kind: 'punch', mtu, endpoint: { address: '198.51.100.2' } } });
    rig.replies.prove = proving('unanswered');
    return rig.tell({ type: 'state', gate: GATE }).pass(10);
  };
  const rig = blocked(1500);
  rig.take();
  rig.load.out = 1000;
  expect([rig.pass(3).times(/^test$/).length, rig.answer]).toEqual([2, 'tunnel: requested']);
  rig.replies.prove = proving({ loss: 0, rttMs: 20, lastRttMs: 20 });
  rig.tell({ type: 'test', result: 'declined' }).pass(5);
  expect([rig.answer, rig.controller.fallback.proofs.areBlocked]).toEqual(['tunnel: requested', false]);
  expect(blocked(1300).controller.traffic.by).toBe('tailscale');
});

test("the follower proves nothing, and does as the leader's verdict says", () => {
  const rig = follower({ lifespan: 'on-demand' });
  expect([rig.controller.traffic.reason.text, rig.announced]).toEqual([
    'so I say',
    [{ type: 'state', gate: GATE, sizeLosses: 0 }],
  ]);
  rig.tell(verdict('trial', 'trial'));
  expect([rig.controller.traffic.reason, rig.controller.fault]).toEqual([
    { code: 'trial', text: 'so I say' },
    undefined,
  ]);
  expect(rig.controller.fallback.declinesTests).toBe(false);
  rig.tell(verdict('tailscale', 'narrow-path', { pathMtu: 1300 })).pass(60);
  expect([rig.answer, rig.controller.pathMtu, rig.take(/^(prove|test|probe)$/)]).toEqual([
    'tailscale: narrow-path',
    1300,
    [],
  ]);
  expect(rig.tell(verdict('tunnel', 'on-demand')).answer).toBe('tunnel: on-demand');
  expect(rig.tell({ type: 'state', gate: GATE }).answer).toBe('tunnel: on-demand');
});

test("the follower opens its firewall to each of the leader's proofs", () => {
  expect(watching({ role: 'responder' }).take(/probe|notify/)).toEqual(['0: probe', '0: notify']);
  const rig = follower();
  const openers = (proofs: number) => rig.tell(verdict('tunnel', 'requested', { proofs })).take(/^probe$/).length;
  expect([1, 2, 2].map(openers)).toEqual([0, 1, 0]);
});

test('after an obstacle of its own, the follower waits for a new verdict, and keeps one that was against the tunnel', () => {
  const rig = follower().tell({ ...ACLS, fault: { code: 'acls-not-in-force', text: 'no netmap' } });
  expect(rig.tell(verdict('tunnel', 'requested')).tell(ACLS).pass(10).answer).toBe('tailscale: acls-not-in-force');
  rig.tell(verdict('tailscale', 'lossy')).tell({ ...ACLS, fault: { code: 'acls-not-in-force', text: 'no netmap' } });
  expect([rig.answer, rig.tell(ACLS).answer]).toEqual(['tailscale: acls-not-in-force', 'tailscale: lossy']);
  expect(rig.tell(verdict('tunnel', 'requested')).answer).toBe('tunnel: requested');
});

test("a test connection of the peer's gives the follower no reason to carry", () => {
  const rig = follower().tell(verdict('tailscale', 'lossy'));
  expect(rig.tell({ type: 'peer-test-ended', report: GATE }).take(/fell-back/)).toEqual(['0: fell-back']);
});

test.for([
  ['an on-demand tunnel', { lifespan: 'on-demand' }, undefined, 'tunnel: on-demand', 1],
  ['a lasting one', {}, undefined, 'tunnel: requested', 0],
  ['one that a benchmark is using', { lifespan: 'on-demand' }, 'tunnel', 'tunnel: on-demand', 0],
])('only the rate of an on-demand tunnel is compared: %s', ([, fields, path, answer, count]) => {
  const rig = leader(fields)
    .tell({ type: 'measuring', path })
    .tell({ type: 'demand', rates: { out: 1e6, in: 0 } });
  expect([rig.pass(11).take(/verdict/).length, rig.answer]).toEqual([count, answer]);
  expect(rig.controller.traffic.reason.text.includes('too full to bring the counters')).toBe(count > 0);
});

test('an on-demand tunnel with a much longer round trip than Tailscale never gets the traffic', () => {
  const rig = watching({ lifespan: 'on-demand' });
  rig.controller.counters.tailscaleTrips = [20];
  rig.replies.prove = proving({ loss: 0, rttMs: 100, lastRttMs: 100 });
  rig.tell({ type: 'state', gate: GATE }).pass(1);
  expect([rig.answer, rig.announced.map(({ verdict }) => verdict.by)]).toEqual([
    'tailscale: slower',
    ['tailscale', 'tailscale', 'tailscale'],
  ]);
});

test.for([
  [undefined, 'tailscale: trial', true],
  ['tunnel', 'tunnel: requested', false],
])('heavy loss brings a trial, with the meter, unless a benchmark is running (%s)', ([path, answer, isMetering]) => {
  const rig = leader().tell({ type: 'measuring', path });
  const { counters } = rig.controller;
  for (const step of [1, 2, 3, 4]) counters.wire.out.add({ at: step, sent: step * 9000, received: 0 }, rig.now);
  expect([rig.tell({ type: 'review' }).pass(1).answer, counters.isMetering]).toEqual([answer, isMetering]);
});

test('a follower that has heard no verdict yet stays on Tailscale, whatever else happens', () => {
  const rig = watching({ role: 'responder' });
  for (const event of [
    { ...ACLS, fault: { code: 'acls-not-in-force', text: 'no netmap' } },
    { type: 'state', gate: GATE },
    ACLS,
  ])
    expect([rig.tell(event).controller.traffic.by, rig.controller.pathMtu]).toEqual(['tailscale', 1500]);
});
