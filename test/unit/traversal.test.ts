import { describe, expect, test } from 'vitest';
import { randomKey } from '../../src/common/keys.ts';
import { classifyNat, ownCandidates, probeTargets } from '../../src/traversal/candidates.ts';
import { createProbeCodec } from '../../src/traversal/probe.ts';
import { PING_AT_MS, Prober } from '../../src/traversal/prober.ts';
import { parseBindingResponse } from '../../src/traversal/stun.ts';

const at = (address: string, kind = 'punch', port = 1000) => ({ address, port, kind });
const LOCAL = [
  { address: '192.168.1.2', exposed: true },
  { address: '127.0.0.1', exposed: true },
  { address: '10.8.0.1', exposed: false },
];

describe('STUN', () => {
  // The sample IPv4 response of RFC 5769, section 2.2, up to its address.
  const sample = Buffer.from(
    '0101003c2112a442b7e7a701bc34d686fa87dfae8022000b7465737420766563746f7220002000080001a147e112a643',
    'hex',
  );

  test('a response gives the mapped address', () => {
    expect(parseBindingResponse(sample).mapped).toEqual({ address: '192.0.2.1', port: 32853 });
  });

  test('a response that is cut short gives nothing', () => {
    for (let length = 0; length < sample.length; length++) {
      expect(parseBindingResponse(sample.subarray(0, length))).toBeUndefined();
    }
  });
});

describe('candidates', () => {
  test.for([
    ['unknown', []],
    ['none', [at('192.168.1.2')]],
    ['easy', [at('198.51.100.1'), at('198.51.100.1')]],
    ['hard', [at('198.51.100.1'), at('198.51.100.1', 'punch', 2000)]],
  ])('a NAT is %s', ([kind, reflections]) => {
    expect(classifyNat(reflections, LOCAL)).toBe(kind);
  });

  test('ours leave out loopback and addresses inside tunnels', () => {
    expect(ownCandidates(1000, [at('198.51.100.1')], LOCAL)).toEqual([at('198.51.100.1'), at('192.168.1.2', 'lan')]);
  });

  test.for([
    '127.0.0.53',
    '169.254.1.1',
    '224.0.0.1',
    '255.255.255.255',
    '0.0.0.0',
    '100.64.0.1',
    '::1',
    'fe80::1',
    'ff02::1',
    '192.168.1.2',
  ])("a peer's %s is never probed", (address) => {
    expect(probeTargets([at(address), at('198.51.100.9')], LOCAL)).toEqual([at('198.51.100.9')]);
  });
});

describe('the prober', () => {
  const secret = randomKey();
  const [LEADER, LAN, WAN] = [at('198.51.100.1'), at('192.168.1.3', 'lan'), at('198.51.100.2')];

  function begin() {
    const leader = new Prober(createProbeCodec(secret, 0, true), [WAN, LAN]);
    const follower = new Prober(createProbeCodec(secret, 0, false), [LEADER]);
    leader.start(0);
    const [overWan, overLan] = leader.due(0);
    const pongTo = (ping) => follower.receive(ping.data, LEADER, 0)[0]?.data;
    return { leader, follower, overWan, overLan, pongTo };
  }

  test('prefers the LAN, even if it answers a little later', () => {
    const { leader, overWan, overLan, pongTo } = begin();
    leader.receive(pongTo(overWan), WAN, 10);
    expect(leader.choice(20)).toBeUndefined();
    leader.receive(pongTo(overLan), LAN, 20);
    expect(leader.choice(20).target).toEqual(LAN);
  });

  test('does not wait long for a LAN that is not there', () => {
    const { leader, overWan, pongTo } = begin();
    leader.receive(pongTo(overWan), WAN, 10);
    expect(leader.choice(60).target).toEqual(WAN);
  });

  test('ignores its own probes, and those of another secret or round', () => {
    const { leader, overWan } = begin();
    const pongs = [createProbeCodec(randomKey(), 0, false), createProbeCodec(secret, 1, false)].map((codec) =>
      codec.encode({ kind: 'pong', sequence: 0 }),
    );
    for (const packet of [overWan.data, ...pongs]) expect(leader.receive(packet, WAN, 5)).toEqual([]);
    expect(leader.choice(1e6)).toBeUndefined();
  });

  test('is not redirected by a copy of a ping', () => {
    const { follower, overWan, pongTo } = begin();
    pongTo(overWan);
    expect(follower.receive(overWan.data, at('203.0.113.66'), 1)).toEqual([]);
    expect(follower.sourceOf(0)).toEqual(LEADER);
  });

  test('sends a silent target a bounded number of packets', () => {
    const { leader } = begin();
    const later = Array.from({ length: 10_000 }, (_, time) => leader.due(time)).flat();
    expect(later.filter(({ to }) => to === WAN)).toHaveLength(PING_AT_MS.length - 1);
  });
});
