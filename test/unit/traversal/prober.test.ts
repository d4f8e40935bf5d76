import { describe, expect, test } from 'vitest';
import { PUNCH } from '../../../src/common/durations.ts';
import { randomKey } from '../../../src/common/keys.ts';
import { createProbeCodec } from '../../../src/traversal/probe.ts';
import { Prober } from '../../../src/traversal/prober.ts';

const at = (address: string, kind = 'punch', port = 1000) => ({ address, port, kind });

describe('the prober', () => {
  const secret = randomKey();
  const [leading, following] = [true, false].map((leads) => createProbeCodec(secret, 0, leads));
  const [LEADER, LAN, WAN] = [at('198.51.100.1'), at('192.168.1.3', 'lan'), at('198.51.100.2')];

  function begin(sweep = [], better = LAN) {
    const leader = new Prober(leading, [WAN, better], sweep);
    const follower = new Prober(following, [LEADER]);
    leader.start(0);
    const [overWan, overBetter] = leader.due(0);
    const pongTo = (ping) => leading.decode(follower.receive(following.decode(ping.data), LEADER, 0, 0)[0].data);
    return { leader, follower, overWan, overBetter, pongTo };
  }
  const sentBy = (prober: Prober, from: number, to: number) =>
    Array.from({ length: to - from }, (_, time) => prober.due(from + time)).flat();

  test('prefers the LAN, even if it answers a little later', () => {
    const { leader, overWan, overBetter, pongTo } = begin();
    leader.receive(pongTo(overWan), WAN, 0, 10);
    expect(leader.choice(20)).toBeUndefined();
    leader.receive(pongTo(overBetter), LAN, 0, 20);
    expect(leader.choice(20).target).toMatchObject(LAN);
  });

  test('does not wait long for a LAN that is not there', () => {
    const { leader, overWan, pongTo } = begin();
    leader.receive(pongTo(overWan), WAN, 0, 10);
    expect(leader.choice(60).target).toMatchObject(WAN);
  });

  test('waits longer for IPv6, but not for ever', () => {
    const IPV6 = at('2001:db8::2', 'ipv6');
    const { leader, overWan, overBetter, pongTo } = begin([], IPV6);
    leader.receive(pongTo(overWan), WAN, 0, 10);
    expect([leader.choice(160), leader.choice(260).target.kind]).toEqual([undefined, 'punch']);
    leader.receive(pongTo(overBetter), IPV6, 0, 160);
    expect(leader.choice(190).target).toMatchObject(IPV6);
  });

  test('cannot read its own probes, or those of another secret or round', () => {
    const codecs = [leading, createProbeCodec(randomKey(), 0, false), createProbeCodec(secret, 1, false)];
    for (const codec of codecs) expect(leading.decode(codec.encode({ kind: 'pong', sequence: 0 }))).toBeUndefined();
  });

  test('is not redirected by a copy of a ping', () => {
    const { follower, overWan, pongTo } = begin();
    pongTo(overWan);
    expect(follower.receive(following.decode(overWan.data), at('203.0.113.66'), 0, 1)).toEqual([]);
    expect(follower.sourceOf(0)).toMatchObject(LEADER);
  });

  test('sends a silent target a bounded number of packets', () => {
    expect(sentBy(begin().leader, 0, 10_000).filter(({ to }) => to.address === WAN.address)).toHaveLength(
      PUNCH.pingAtMs.length - 1,
    );
  });

  test('sweeps 500 ports a second, and stops at the first sign of the peer', () => {
    const { leader } = begin(Array.from({ length: 2048 }, (_, index) => at('198.51.100.9', 'punch', 2000 + index)));
    const swept = (from: number, to: number) => sentBy(leader, from, to).filter(({ to }) => to.port >= 2000).length;
    swept(0, 1000);
    expect(swept(1000, 2000)).toBe(500);
    leader.receive({ kind: 'ping', sequence: 0 }, WAN, 0, 2000);
    expect(swept(2000, 9000)).toBe(0);
  });
});
