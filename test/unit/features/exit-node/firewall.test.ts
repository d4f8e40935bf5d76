import { describe, expect, test } from 'vitest';
import { exitChains } from '../../../../src/features/exit-node/firewall.ts';
import { formatTable } from '../../../../src/routing/nft.ts';
import { INBOUND_BIT } from '../../../../src/routing/numbers.ts';
import { nftablesWith } from '../../support/hosts.ts';
import type { Packet } from '../../support/nftables.ts';
import { BLOCKED, EXIT, HOST } from './exit.ts';

const load = (exit) => nftablesWith(HOST, [{ inet: exitChains(exit, HOST, [[4000, 4001]]) }]);
const INTERNET = { from: '192.168.1.2', to: '192.0.2.1', dport: 443, oif: 'eth0', uid: 1000 };
const V6 = { from: '2001:db8:1::2', to: '2001:db8:ffff::1' };
const CONTAINER = { from: '172.17.0.2', iif: 'docker0', uid: undefined };
const udp = (dport: number, more = {}) => ({ protocol: 'udp', dport, ...more });
const query = (name: string) => udp(53, { payload: Buffer.from(`${'\0'.repeat(12)}${name}\0\0\x01\0\x01`) });

/** A packet is a user's TCP SYN to the internet on the uplink, unless its row says otherwise. */
function table(
  title: string,
  exit: object,
  rows: [verdict: 'pass' | 'block', what: string, packet: Partial<Packet>][],
) {
  describe(title, () => {
    test.for(rows)('%s %s', ([verdict, , changes]) => {
      const packet = { ...INTERNET, ...changes };
      const refusal = packet.protocol ? 'reject' : 'reset';
      // Without dnat, which the tests below cover.
      const host = nftablesWith(HOST, [
        { inet: exitChains(exit, HOST, [[4000, 4001]]).filter(({ hook }) => hook?.type !== 'nat') },
      ]);
      const verdicts = [packet.iif ? 'forward' : 'output', 'postrouting'].map((hook) => host.run(hook, packet).verdict);
      expect(verdicts).toEqual(verdict === 'pass' ? ['accept', 'accept'] : [refusal, 'drop']);
    });
  });
}

table('the kill switch', EXIT, [
  ['block', 'the internet', {}],
  ['block', 'the IPv6 internet', V6],
  ['block', 'UDP', udp(443)],
  ['block', 'a ping', { protocol: 'icmp' }],
  ['block', "root's traffic", { uid: 0 }],
  ['block', "a container's traffic", CONTAINER],
  ['pass', 'the tunnel', { oif: 'alice' }],
  ['pass', "a container's traffic into the tunnel", { ...CONTAINER, oif: 'alice' }],
  ['pass', 'the tailnet', { oif: 'tailscale0' }],
  ['pass', 'the loopback', { oif: 'lo' }],
  ['pass', 'a reply to a connection from outside', { isReply: true }],
  ['pass', "tailscaled's own packets", { mark: 0x8_0000 }],
  ['pass', "a mark that the host's own rules route", { mark: 0x101 }],
  ['block', 'any other mark', { mark: 0x200 }],
  ['pass', 'the LAN', { to: '192.168.1.9' }],
  ['pass', 'a private network behind a router', { to: '192.168.2.9' }],
  ['pass', 'a public LAN', { to: '198.18.0.9' }],
  ['pass', 'a public IPv6 LAN', { ...V6, to: '2001:db8:1::9' }],
  ['pass', 'multicast', udp(5353, { to: '224.0.0.251' })],
  ['block', 'a private network without a route', { to: '10.66.0.1' }],
  ['block', 'a public route through a gateway', { to: '203.0.113.1' }],
  ['block', 'an attached network that is too wide for a LAN', { to: '198.20.0.1' }],
  ['block', 'the same over IPv6', { ...V6, to: '2001:db8:2::1' }],
  ['block', "the LAN's resolver", udp(53, { to: '192.168.1.1' })],
  ['block', 'DNS over TLS in the LAN', { to: '192.168.1.1', dport: 853 }],
  ['pass', "a container's resolver", udp(53, { to: '172.17.0.2' })],
  ['pass', "WireGuard's packets", udp(5000, { sport: 4001 })],
  ['block', "a container's packets from that port", udp(5000, { ...CONTAINER, sport: 4001 })],
  ['pass', 'an SSH session that is older than the exit node', { sport: 22, flags: ['ack'] }],
  ['block', 'a new connection from that port', { sport: 22 }],
  ['pass', 'DHCP without an address', udp(67, { from: '0.0.0.0', sport: 68 })],
  ['pass', 'DHCPv6', udp(547, { ...V6, sport: 546 })],
  ['block', "another port to DHCP's", udp(67)],
  [
    'pass',
    'neighbour discovery without an address',
    { ...V6, from: '::', protocol: 'icmpv6', icmpType: 'nd-neighbor-solicit' },
  ],
  ['block', 'NTP', udp(123, { uid: 0 })],
  ['block', 'a query for the control server', query('\x0ccontrolplane\x09tailscale\x03com')],
]);

table('while the tunnel is gone', BLOCKED, [
  ['block', 'the internet', {}],
  ['pass', "a system user's NTP", udp(123, { uid: 999 })],
  ['block', "another user's NTP", udp(123)],
  ['pass', 'a query for the control server', query('\x0ccontrolplane\x09tailscale\x03com')],
  ['block', 'a query for a longer name', query('\x0ccontrolplane\x09tailscale\x03com\x04evil')],
  ['block', 'a query for a name that starts otherwise', query('\x0cxontrolplane\x09tailscale\x03com')],
]);

table('with --no-lan', { ...EXIT, allowsLan: false }, [
  ['block', 'the LAN', { to: '192.168.1.9' }],
  ['block', 'multicast', udp(5353, { to: '224.0.0.251' })],
  ['pass', "this host's containers", { to: '172.17.0.2' }],
]);

table('without DNS servers', { ...EXIT, dnsServers: [] }, [
  ['pass', "the LAN's resolver", udp(53, { to: '192.168.1.1' })],
]);

table('without the kill switch', { ...EXIT, killSwitch: false, allowsLan: false, addresses: ['10.9.0.1'] }, [
  ['pass', 'a family that the tunnel carries', {}],
  ['block', 'a family that it does not', V6],
  ['block', 'the LAN, with --no-lan', { to: '192.168.1.9' }],
]);

test.for([
  ['10.9.0.2', "the LAN's resolver", EXIT, udp(53, { to: '192.168.1.1' })],
  ['10.9.0.2', 'the former resolver, over TCP', EXIT, { to: '198.51.100.53', dport: 53 }],
  ['fd09::2', "the LAN's IPv6 resolver", EXIT, udp(53, { ...V6, to: '2001:db8:1::1' })],
  [undefined, 'a resolver on this host', EXIT, udp(53, { to: '192.168.1.2' })],
  [undefined, "a container's resolver", EXIT, udp(53, { to: '172.17.0.2' })],
  [undefined, 'a public resolver', EXIT, udp(53)],
  [undefined, 'another port', EXIT, udp(54, { to: '192.168.1.1' })],
  [undefined, 'a family without a server', { ...EXIT, dnsServers: ['fd09::2'] }, udp(53, { to: '192.168.1.1' })],
  [undefined, 'the LAN, while the tunnel is gone', BLOCKED, udp(53, { to: '192.168.1.1' })],
])('a query is redirected to %s: %s', ([server, , exit, changes]) => {
  for (const hook of ['output', 'prerouting']) {
    const { to, isDnat } = load(exit).run(hook, { ...INTERNET, ...changes });
    expect(isDnat && to).toBe(server);
  }
});

test('a redirected query is masqueraded into the tunnel, and dropped if it would leave by the uplink', () => {
  const host = load(EXIT);
  const redirected = host.run('output', { ...INTERNET, ...udp(53, { to: '192.168.1.1' }) });
  expect(redirected.verdict).toBe('accept');
  expect(host.run('postrouting', { ...redirected, oif: 'alice' })).toMatchObject({
    verdict: 'accept',
    isMasqueraded: true,
  });
  expect(host.run('postrouting', redirected).verdict).toBe('drop');
});

test.for([
  [true, 'a connection from the internet', {}],
  [true, "a container's reply", { ...CONTAINER, isReply: true }],
  [false, "a container's own connection", CONTAINER],
  [false, 'a connection from the LAN', { from: '192.168.1.9' }],
  [false, 'what comes out of a tunnel', { iif: 'alice' }],
  [false, "a connection to the tunnel's address", { to: '10.9.0.1' }],
  [false, "a mark that the host's own rules route", { mark: 0x100 }],
])('skips the exit (%s): %s', ([isMarked, , changes]) => {
  const { mark } = load(EXIT).run('prerouting', { from: '192.0.2.1', to: '192.168.1.2', iif: 'eth0', ...changes });
  expect((mark & INBOUND_BIT) !== 0).toBe(isMarked);
});

test.for([
  ['192.0.2.1', '192.168.1.2', '10.9.0.1'],
  ['2001:db8:ffff::1', '2001:db8:1::2', 'fd09::1'],
])('a UDP server answers %s from the address that was asked', (addresses) => {
  const [client, asked, tunnel] = addresses;
  const host = load(EXIT);
  const sourceOfReply = (dport: number) =>
    host.run('output', { from: tunnel, to: client, ...udp(dport), sport: 7, oif: 'alice' }).from;
  host.run('input', { from: client, to: asked, ...udp(7), sport: 5000, mark: INBOUND_BIT });
  host.run('input', { from: client, to: asked, ...udp(7), sport: 5001 });
  expect([5000, 5001].map(sourceOfReply)).toEqual([asked, tunnel]);
});

test.for([
  ['working', EXIT],
  ['blocked', BLOCKED],
])('the ruleset of an exit node that is %s', async ([name, exit]) => {
  const ruleset = formatTable('inet wirescale', exitChains(exit, HOST, [[4000, 4001]]));
  await expect(ruleset).toMatchFileSnapshot(`expected/${name}.nft`);
});

// With its length bytes, the first name fills exactly nine comparisons. nft refuses a comment that is as long.
test.for([`${'a'.repeat(63)}.${'b'.repeat(63)}.${'c'.repeat(14)}`, 'a'])(
  'a query for %s passes while blocked',
  (name) => {
    const encoded = name
      .split('.')
      .map((label) => String.fromCharCode(label.length) + label)
      .join('');
    const host = load({ ...BLOCKED, namesAllowedWhileBlocked: [name] });
    expect(host.run('output', { ...INTERNET, ...query(encoded) }).verdict).toBe('accept');
  },
);

test('without DNS servers, the host is spared the NAT hooks', () => {
  expect(exitChains({ ...EXIT, dnsServers: [] }, HOST, []).filter(({ hook }) => hook?.type === 'nat')).toEqual([]);
});
