// Which way UDP and SCTP go, by what this host has sent, what it has heard, and what alice has said of her gate.
import { describe, expect, test } from 'vitest';
import { OVERFLOW_SET } from '../../../../src/routing/splice/flows.ts';
import {
  ALICE,
  ALICE6,
  aclRule,
  CAROL,
  nftablesWith,
  SELF,
  SELF6,
  snapshot,
  splicePlan,
  wantedWith,
} from '../../support/hosts.ts';

const ANYWHERE = ['0.0.0.0/0', '::/0'];
const REPORT = { open: [], epoch: 1, isFull: false };
const FULL = { ...REPORT, isFull: true };
const routes = { routes: ['10.2.0.0/16'] };
const CLIENT = { alice: routes };
const SERVER = { alice: routes, filter: [aclRule(ANYWHERE, ANYWHERE, [53], { IPProto: [17, 132] })] };
const replyTo = ({ from, to, sport, dport, ...rest }) => ({
  ...rest,
  from: to,
  to: from,
  sport: dport,
  dport: sport,
  isReply: true,
});

/** `tiny` matches the sets that are to have room for one flow. */
async function hostWith(tailscaled, alice = {}, { tiny = /^$/, ...more } = {}) {
  const clock = { ms: 0 };
  async function plan(given, changes) {
    const { inet, ...rest } = await splicePlan(given, { alice: changes, ...more });
    const shrink = (set) => ({ ...set, properties: set.properties.map((text) => text.replace(/^size .*/, 'size 1')) });
    return { ...rest, inet: inet.map((each) => (tiny.test(each.name) ? shrink(each) : each)) };
  }
  const nft = nftablesWith(snapshot(), [await plan(tailscaled, alice)], {}, () => clock.ms);
  return {
    clock,
    send: (packet) => nft.send(packet, { hasLease: true }),
    receive: (by, packet) => nft.receive(by, packet, { hasLease: true }),
    change: async (changes, given = tailscaled) =>
      nft.load(wantedWith(snapshot(), [await plan(given, changes)]), snapshot()),
    hasOverflowed: () => nft.has(OVERFLOW_SET, [0n]),
  };
}

describe.for([
  ['UDP', { from: SELF, to: ALICE, protocol: 'udp' }],
  ['UDP over IPv6', { from: SELF6, to: ALICE6, protocol: 'udp' }],
  ['SCTP', { from: SELF, to: ALICE, protocol: 'sctp' }],
  ["UDP to the peer's subnet", { from: SELF, to: '10.2.0.5', protocol: 'udp' }],
])('%s', ([, ends]) => {
  const ours = { ...ends, sport: 4000, dport: 53 };
  const hers = { ...ends, from: ends.to, to: ends.from, sport: 4000, dport: 53 };
  const other = (packet, sport = 4001) => ({ ...packet, sport });

  describe('as the client', () => {
    test.for([REPORT, undefined])('after a fallback, a reply by the tunnel draws no request into it', async (udp) => {
      const host = await hostWith(CLIENT, { isCarrying: false, udp });
      host.send(ours);
      expect([host.receive('alice', replyTo(ours)), host.send(ours)]).toEqual([true, 'tailscale']);
    });

    test.for([true, false])(
      'the gate admits a reply for ten minutes after our request (carrying: %s)',
      async (isCarrying) => {
        const host = await hostWith(CLIENT, { isCarrying, udp: REPORT });
        const admits = (changes = {}) => host.receive('alice', { ...replyTo(ours), ...changes });
        expect(admits()).toBe(false);
        host.send(ours);
        expect([{ sport: 54 }, { dport: 4001 }, { protocol: 'tcp' }].map(admits)).toEqual([false, false, false]);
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

    test.for([REPORT, undefined])('tailscaled gets the first packet, and the tunnel the rest: %j', async (udp) => {
      const host = await hostWith(CLIENT, { udp });
      expect(host.send(ours)).toBe('tailscale');
      host.receive('alice', replyTo(ours));
      expect([host.send(ours), host.send(other(ours))]).toEqual(['alice', 'tailscale']);
    });

    test('tailscaled gets every request while the peer is full', async () => {
      const host = await hostWith(CLIENT, { udp: FULL });
      host.send(ours);
      host.receive('alice', replyTo(ours));
      expect(host.send(ours)).toBe('tailscale');
    });

    test('a flow that finds no room stays on Tailscale, and its replies pass while there is spare room', async () => {
      const host = await hostWith(CLIENT, { udp: REPORT }, { tiny: /^(sent|spare)/ });
      host.send(other(ours));
      expect(host.hasOverflowed()).toBe(false);
      expect([host.send(ours), host.receive('alice', replyTo(ours)), host.send(ours)]).toEqual([
        'tailscale',
        true,
        'tailscale',
      ]);
      const last = other(ours, 4002);
      expect([host.send(last), host.receive('alice', replyTo(last))]).toEqual(['tailscale', false]);
      host.clock.ms += 599_000;
      expect(host.hasOverflowed()).toBe(true);
      host.clock.ms += 1000;
      expect(host.hasOverflowed()).toBe(false);
    });
  });

  describe('as the server', () => {
    // A push after conntrack has forgotten the flow looks like a new flow.
    const push = { ...replyTo(hers), isReply: false };

    test.for(['tailscale', 'alice'])(
      'pushes take the tunnel once a request has come by %s, until a long pause',
      async (by) => {
        const host = await hostWith(SERVER, { udp: REPORT });
        expect([host.send(push), host.send(push)]).toEqual(['tailscale', 'tailscale']);
        host.receive(by, hers);
        for (const [pause, way] of [
          [119_000, 'alice'],
          [119_000, 'alice'],
          [120_000, 'tailscale'],
        ]) {
          host.clock.ms += pause;
          expect(host.send(push)).toBe(way);
        }
      },
    );

    test('a new epoch ends the trust in earlier requests, and an overflow does not', async () => {
      const host = await hostWith(SERVER, { udp: REPORT });
      host.receive('tailscale', hers);
      await host.change({ udp: FULL });
      expect(host.send(push)).toBe('alice');
      await host.change({ udp: { ...REPORT, epoch: 2 } });
      expect(host.send(push)).toBe('tailscale');
    });

    test.for([FULL, undefined])(
      'to a peer that is full or older, a reply goes the way that the request came: %j',
      async (udp) => {
        const host = await hostWith(SERVER, { udp });
        expect(host.send(replyTo(hers))).toBe('tailscale');
        for (const by of ['alice', 'tailscale', 'alice']) {
          host.receive(by, hers);
          expect(host.send(replyTo(hers))).toBe(by);
        }
      },
    );

    test('a request that the peer forwarded, maybe past its rules, is answered the way that it came', async () => {
      const host = await hostWith(SERVER, { udp: REPORT });
      for (const by of ['tailscale', 'alice', 'tailscale']) {
        host.receive(by, { ...hers, ttl: 63 });
        expect(host.send(replyTo(hers))).toBe(by);
      }
    });

    test('after a fallback, a reply to an older peer takes the tunnel only just after a request did', async () => {
      const host = await hostWith(SERVER, { isCarrying: false });
      for (const by of ['alice', 'tailscale', 'alice']) {
        host.receive(by, hers);
        expect(host.send(replyTo(hers))).toBe(by);
      }
      host.clock.ms += 2000;
      expect(host.send(replyTo(hers))).toBe('tailscale');
    });

    test('after a fallback, a reply goes by Tailscale, and returns with the tunnel', async () => {
      const host = await hostWith(SERVER, { isCarrying: false, udp: REPORT });
      host.receive('alice', hers);
      expect(host.send(replyTo(hers))).toBe('tailscale');
      await host.change({ udp: REPORT });
      expect(host.send(push)).toBe('alice');
    });

    test.for(['tailscale', 'alice'])('a request by %s that finds no room is answered the same way', async (by) => {
      const host = await hostWith(SERVER, { udp: REPORT }, { tiny: /^heard/ });
      host.receive(by, other(hers));
      expect(host.hasOverflowed()).toBe(false);
      expect([host.receive(by, hers), host.send(push), host.hasOverflowed()]).toEqual([true, by, true]);
    });

    test('a flow that we have answered outlives the rule that let it in, as in tailscaled', async () => {
      const host = await hostWith(SERVER, { udp: REPORT });
      host.send(replyTo(hers));
      await host.change({ udp: REPORT }, CLIENT);
      expect([host.receive('alice', hers), host.receive('alice', other(hers))]).toEqual([true, false]);
    });
  });

  test('later fragments, which cannot be recorded, are no overflow', async () => {
    const host = await hostWith(CLIENT, { udp: REPORT });
    expect(host.send({ ...ours, fragmentOffset: 20 })).toBe('tailscale');
    expect([host.receive('alice', { ...hers, fragmentOffset: 20 }), host.hasOverflowed()]).toEqual([true, false]);
  });
});

const UDP = { from: SELF, to: ALICE, protocol: 'udp', sport: 4000, dport: 53 };
const OPEN_53 = {
  ...REPORT,
  open: [{ sources: [`${SELF}/32`], destinations: [`${ALICE}/32`, '10.2.0.0/24'], ports: [[53, 54]] }],
};

test.for([
  ['alice', 'an open port', {}],
  ['alice', 'an open port in her subnet', { to: '10.2.0.5', dport: 54 }],
  ['tailscale', 'a closed port', { dport: 55 }],
  ['tailscale', 'an open port as the source', { sport: 53, dport: 55 }],
  ['tailscale', 'another part of her subnet', { to: '10.2.1.5' }],
  ['tailscale', 'another source', { from: '192.168.1.9' }],
  ['tailscale', 'SCTP', { protocol: 'sctp' }],
])('a flow that is never answered goes on by %s: %s', async ([way, , changes]) => {
  const host = await hostWith(CLIENT, { udp: OPEN_53 });
  const packet = { ...UDP, ...changes };
  expect([host.send(packet), host.send(packet)]).toEqual(['tailscale', way]);
});

test('after a fallback, even what her ACLs admit goes by Tailscale', async () => {
  const host = await hostWith(SERVER, { isCarrying: false, udp: OPEN_53 });
  const packet = { ...UDP, sport: 53 };
  expect(host.send(packet)).toBe('tailscale');
  // After a flush of conntrack, both hosts may take their own packets for the replies.
  expect([host.receive('alice', replyTo(packet)), host.send({ ...packet, isReply: true })]).toEqual([
    true,
    'tailscale',
  ]);
});

test('a flow that her ACLs admit takes no room among those heard', async () => {
  const host = await hostWith(CLIENT, { udp: OPEN_53 }, { tiny: /^heard/ });
  for (const sport of [4000, 4001]) host.receive('tailscale', replyTo({ ...UDP, sport }));
  expect(host.hasOverflowed()).toBe(false);
});

test("one peer's flows take no room from another's", async () => {
  const host = await hostWith(SERVER, { udp: REPORT }, { tiny: /^heard/, carol: { udp: REPORT } });
  const requests = [ALICE, CAROL].map((from) => ({ ...UDP, from, to: SELF }));
  for (const request of requests) host.receive('tailscale', request);
  expect(requests.map((request) => host.send(replyTo(request)))).toEqual(['alice', 'carol']);
});

test('a routed request is not trusted if it came while routed traffic could not use the tunnel', async () => {
  const host = await hostWith(
    { ...SERVER, prefs: { AdvertiseRoutes: ['10.1.0.0/16'] } },
    { udp: REPORT, routed: undefined },
  );
  const request = { ...UDP, from: ALICE, to: '10.1.0.5' };
  host.receive('tailscale', request);
  await host.change({ udp: REPORT });
  expect(host.send(replyTo(request))).toBe('tailscale');
  host.receive('tailscale', request);
  expect(host.send(replyTo(request))).toBe('alice');
});

test.for([
  ['all ports', [aclRule(ANYWHERE, ANYWHERE, [1, 65535])], ALICE, 'alice', false],
  ['all but the first', [aclRule(ANYWHERE, ANYWHERE, [2, 65535])], ALICE, 'alice', true],
  ['all but the last', [aclRule(ANYWHERE, ANYWHERE, [0, 65534])], ALICE, 'alice', true],
  ['other ports', [aclRule(ANYWHERE, ANYWHERE, [53])], ALICE, 'tailscale', true],
  ['the other family', [aclRule(ANYWHERE, ['::/0'], [0, 65535])], ALICE, 'tailscale', true],
  ['all ports, to her subnet too', [aclRule(ANYWHERE, ANYWHERE, [0, 65535])], '10.2.0.5', 'alice', true],
  ['all ports, but not to her subnet', [aclRule([ALICE], ANYWHERE, [0, 65535])], '10.2.0.5', 'tailscale', true],
])(
  "the first packet's way, and whether it is recorded, where our ACLs open %s",
  async ([, filter, to, way, isRecorded]) => {
    const host = await hostWith({ ...CLIENT, filter }, { udp: OPEN_53 });
    expect(host.send({ ...UDP, to })).toBe(way);
    await host.change({ udp: OPEN_53 }, CLIENT);
    expect(host.receive('alice', replyTo({ ...UDP, to }))).toBe(isRecorded);
  },
);

test('to an older peer, which does not say what it admits, a flow that is never answered goes on by the tunnel', async () => {
  const host = await hostWith(CLIENT);
  expect([host.send(UDP), host.send(UDP)]).toEqual(['tailscale', 'alice']);
});
