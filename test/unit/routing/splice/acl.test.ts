// From tailscaled's netmap and preferences to the gate's verdict on each packet that comes out of alice's tunnel.
import { describe, expect, test } from 'vitest';
import { ALICE, ALICE6, aclRule, CAROL, node, SELF, SELF6, splicedHost, type Tailscaled } from '../../support/hosts.ts';
import type { Packet } from '../../support/nftables.ts';

const ANYWHERE = ['0.0.0.0/0', '::/0'];
const ALL_PORTS = [0, 65535];
const ALLOW_ALL = [aclRule(ANYWHERE, ANYWHERE, ALL_PORTS)];
const fromAlice = (ports: number[], more = {}) => aclRule([ALICE, ALICE6], [SELF, SELF6], ports, more);
const V6 = { from: ALICE6, to: SELF6 };
const [PING, PING6] = [{ protocol: 'icmp' }, { ...V6, protocol: 'icmpv6' }] as const;
const PROBE = { protocol: 'udp', sport: 642, dport: 642 } as const;

type Row = [verdict: 'admit' | 'drop', what: string, packet: Partial<Packet>];

/** A packet is a TCP SYN from alice to this node, unless its row says otherwise. */
function table(title: string, tailscaled: Tailscaled, rows: Row[]) {
  describe(title, () => {
    test.for(rows)('%s %s', async ([verdict, , packet]) => {
      const host = await splicedHost(tailscaled);
      expect(host.receive('alice', { from: ALICE, to: SELF, ...packet }) ? 'admit' : 'drop').toBe(verdict);
    });
  });
}

const NOTHING_NEW: Row[] = [
  ['drop', 'TCP', { dport: 80 }],
  ['drop', 'TCP over IPv6', { ...V6, dport: 80 }],
  ['drop', 'UDP', { protocol: 'udp', dport: 53 }],
  ['drop', 'SCTP', { protocol: 'sctp', dport: 80 }],
  ['drop', 'a ping', PING],
  ['drop', 'a ping over IPv6', PING6],
  ['drop', 'GRE', { protocol: 47 }],
  ['admit', "the answer to this host's SYN", { flags: ['syn', 'ack'] }],
];

table('with no rules', {}, [
  ...NOTHING_NEW,
  ['admit', 'TCP that is not a SYN', { flags: ['ack'] }],
  ['admit', 'a reset', { flags: ['rst'] }],
  ['drop', 'a SYN with FIN', { flags: ['syn', 'fin'] }],
  ['admit', 'an echo reply', { ...PING, icmpType: 'echo-reply' }],
  ['admit', 'an ICMP error', { ...PING, icmpType: 'destination-unreachable' }],
  ['admit', "traceroute's answer", { ...PING, icmpType: 'time-exceeded' }],
  ['drop', 'a redirect', { ...PING, icmpType: 'redirect' }],
  ['admit', 'an echo reply over IPv6', { ...PING6, icmpType: 'echo-reply' }],
  ['admit', 'packet too big', { ...PING6, icmpType: 'packet-too-big' }],
  ['drop', 'a router advertisement', { ...PING6, icmpType: 'nd-router-advert' }],
  ['admit', "the daemon's test connection", { sport: 600, dport: 642 }],
  ['drop', 'a test port to another port', { sport: 600, dport: 22 }],
  ['admit', "the daemon's probe", PROBE],
  ['admit', 'its probe over IPv6', { ...PROBE, ...V6 }],
  ['drop', "UDP to the probes' port from another", { ...PROBE, sport: 643 }],
  ['drop', "UDP from the probes' port to another", { ...PROBE, dport: 643 }],
  ['drop', "TCP between the probes' ports", { ...PROBE, protocol: 'tcp' }],
  ['drop', "SCTP between the probes' ports", { ...PROBE, protocol: 'sctp' }],
]);

table('with shields up', { filter: ALLOW_ALL, prefs: { ShieldsUp: true } }, NOTHING_NEW);
table('from a jailed peer', { filter: ALLOW_ALL, alice: { IsJailed: true } }, NOTHING_NEW);
table('with rules for carol alone', { filter: [aclRule([CAROL], ANYWHERE, ALL_PORTS)] }, NOTHING_NEW);
table('with rules for another destination', { filter: [aclRule(ANYWHERE, [CAROL], ALL_PORTS)] }, NOTHING_NEW);
table(
  'with a rule that has no sources or no destinations',
  {
    filter: [
      { ...ALLOW_ALL[0], Srcs: null },
      { ...ALLOW_ALL[0], Dsts: null },
    ],
  },
  NOTHING_NEW,
);

const unsigned = [node(9, 'funnel', { UnsignedPeerAPIOnly: true })];
table('with a filter that admits an unsigned node', { filter: ALLOW_ALL, others: unsigned }, NOTHING_NEW);
table('with a filter that leaves the unsigned node out', { filter: [fromAlice([80])], others: unsigned }, [
  ['admit', 'TCP', { dport: 80 }],
]);
table(
  "with a filter that admits one of an unsigned node's routes",
  {
    filter: [fromAlice([80]), aclRule(['10.9.0.0/24'], [SELF], [81])],
    others: [node(9, 'funnel', { UnsignedPeerAPIOnly: true, routes: ['10.9.0.0/16'] })],
  },
  [['drop', 'TCP', { dport: 80 }]],
);
table(
  'by address and by capability at once',
  { filter: [fromAlice([80], { SrcCaps: ['web'] })], alice: { CapMap: { web: null } } },
  [['admit', 'TCP', { dport: 80 }]],
);
table('from an unsigned node', { alice: { UnsignedPeerAPIOnly: true } }, [
  ['drop', 'even TCP that is not a SYN', { flags: ['ack'] }],
]);

table(
  'by port and protocol',
  {
    filter: [
      fromAlice([22], { IPProto: [6] }),
      fromAlice([8000, 8100]),
      fromAlice([53], { IPProto: 'EQ==' }),
      fromAlice([9], { IPProto: [132] }),
      fromAlice([90, 80]),
      fromAlice([70], { IPProto: null }),
      aclRule([ALICE6], [SELF6], [443]),
    ],
  },
  [
    ['admit', 'TCP 22', { dport: 22 }],
    ['admit', 'TCP 22 over IPv6', { ...V6, dport: 22 }],
    ['drop', 'TCP 23', { dport: 23 }],
    ['drop', 'TCP from port 22', { sport: 22, dport: 23 }],
    ['drop', 'UDP 22', { protocol: 'udp', dport: 22 }],
    ['admit', 'UDP 53, whose protocol is in base64', { protocol: 'udp', dport: 53 }],
    ['drop', 'TCP 53', { dport: 53 }],
    ['admit', 'SCTP 9', { protocol: 'sctp', dport: 9 }],
    ['drop', 'SCTP 8000', { protocol: 'sctp', dport: 8000 }],
    ['drop', 'the port below a range', { dport: 7999 }],
    ['admit', "a range's first port", { dport: 8000 }],
    ['admit', "a range's last port", { protocol: 'udp', dport: 8100 }],
    ['drop', 'the port above a range', { protocol: 'udp', dport: 8101 }],
    ['drop', 'a port in a range that is backwards', { dport: 90 }],
    ['drop', 'a port in a rule without protocols', { dport: 70 }],
    ['admit', 'a port that is open over IPv6', { ...V6, dport: 443 }],
    ['drop', 'that port over IPv4', { dport: 443 }],
  ],
);

table('any rule lets ICMP through', { filter: [fromAlice([22], { IPProto: [6] })] }, [
  ['admit', 'a ping', PING],
  ['admit', 'a ping over IPv6', PING6],
  ['drop', 'ICMPv6 in IPv4', { protocol: 'icmpv6' }],
  ['drop', 'ICMP in IPv6', { ...V6, protocol: 'icmp' }],
]);

table(
  'a protocol without ports needs all ports',
  {
    filter: [
      fromAlice(ALL_PORTS, { IPProto: [47, 99, 0] }),
      fromAlice([0, 80], { IPProto: [50] }),
      fromAlice([1, 65535], { IPProto: [51] }),
    ],
  },
  [
    ['admit', 'GRE', { protocol: 47 }],
    ['drop', 'ESP', { protocol: 50 }],
    ['drop', 'AH', { protocol: 51 }],
    ['drop', "Tailscale's own TSMP", { protocol: 99 }],
    ['drop', 'protocol 0', { protocol: 0 }],
    ['drop', 'TCP', { dport: 80 }],
  ],
);

const byCapability = (capability: string, network: string, ports: number[]) =>
  aclRule([], [network], ports, { SrcCaps: ['unused', capability], IPProto: [6, 47] });
table(
  'by capability',
  {
    filter: [
      byCapability('db', SELF, ALL_PORTS),
      byCapability('web', SELF6, [80]),
      byCapability('db', 'fd00::1', [80]),
    ],
    alice: { CapMap: { db: null } },
  },
  [
    ['admit', 'a port for a capability that she has', { dport: 5432 }],
    ['drop', 'a port for one that she lacks', { ...V6, dport: 80 }],
    ['drop', 'GRE, which goes only by address', { protocol: 47 }],
    ['admit', "a ping, whatever the rule's destination", PING6],
  ],
);

table('fragments', { filter: [fromAlice([53])] }, [
  ['admit', 'the first, to an open port', { ...V6, protocol: 'udp', dport: 53, fragmentOffset: 0 }],
  ['drop', 'the first, to a closed port', { ...V6, protocol: 'udp', dport: 54, fragmentOffset: 0 }],
  ['admit', 'a later one', { protocol: 'udp', fragmentOffset: 10 }],
  ['admit', 'a later one over IPv6', { ...V6, protocol: 'udp', fragmentOffset: 10 }],
  ['drop', 'one that could overwrite the header', { ...PING, fragmentOffset: 9 }],
  ['drop', 'the same over IPv6', { ...PING6, fragmentOffset: 1 }],
  ['drop', 'a fragment in a fragment', { ...V6, dport: 53, fragmentOffset: 0, headerAfterFragment: 44 }],
]);

table('IPv6 options', { filter: ALLOW_ALL }, [
  ['admit', 'none', { ...V6, dport: 80 }],
  ['drop', 'hop-by-hop options', { ...V6, dport: 80, extensionHeader: 0 }],
  ['drop', 'a routing header', { ...V6, dport: 80, extensionHeader: 43 }],
  ['drop', 'destination options', { ...V6, dport: 80, extensionHeader: 60 }],
  ['drop', 'options behind a fragment header', { ...V6, dport: 80, fragmentOffset: 0, headerAfterFragment: 60 }],
]);

table(
  'ports that tailscaled or the daemon serves',
  {
    filter: ALLOW_ALL,
    prefs: { RunSSH: true, RunWebClient: true },
    servePorts: [443],
    status: { peerApiPorts: [40_004, 40_006] },
  },
  [
    ['drop', 'Tailscale SSH', { dport: 22 }],
    ['drop', 'Tailscale SSH over IPv6', { ...V6, dport: 22 }],
    ['drop', 'the web client', { dport: 5252 }],
    ['drop', 'tailscale serve', { dport: 443 }],
    ['drop', 'the peer API', { dport: 40_004 }],
    ['drop', 'the peer API over IPv6', { ...V6, dport: 40_006 }],
    ['drop', 'the control port', { dport: 642 }],
    ['drop', 'the control port from just past the test ports', { sport: 640, dport: 642 }],
    ['drop', "the original's port", { dport: 41_642 }],
    ['admit', 'UDP to such a port', { protocol: 'udp', dport: 443 }],
  ],
);

table('with everything allowed', { filter: ALLOW_ALL }, [
  ['admit', 'sshd, without Tailscale SSH', { dport: 22 }],
  ['admit', "the web client's port, without it", { dport: 5252 }],
  ['drop', 'the source of a node without a tunnel', { from: '100.64.0.9' }],
  ['drop', "this node's own source", { from: SELF }],
  ['drop', 'a source outside the tailnet', { from: '10.0.0.1', flags: ['ack'] }],
  ['drop', 'another node as the destination', { to: CAROL }],
  ['drop', "this host's LAN address as the destination", { to: '192.168.1.2' }],
  ['drop', 'a packet that already has a mark', { mark: 0x7700_0000 }],
]);

const ROUTED = {
  filter: [
    aclRule(['10.2.0.0/24', 'fd02::/64'], [SELF, SELF6], [80]),
    aclRule([ALICE, ALICE6, '10.2.1.0/24'], ['10.1.0.0/24', '10.1.2.0/24', '10.9.0.0/16', 'fd01::/64'], [443]),
    aclRule([ALICE], ['10.1.0.0/24'], [642]),
    aclRule(['10.2.0.0/24'], [SELF], [642]),
    aclRule([], ['10.1.0.0/16'], [25], { SrcCaps: ['mail'] }),
  ],
  prefs: { AdvertiseRoutes: ['10.1.0.0/16', 'fd01::/64'] },
  alice: { routes: ['10.2.0.0/16', 'fd02::/64'], CapMap: { mail: null } },
  others: [node(9, 'dave', { routes: ['10.2.0.128/25'] })],
};
table('routed traffic', ROUTED, [
  ['admit', 'her subnet to this node', { from: '10.2.0.5', dport: 80 }],
  ['admit', 'the same over IPv6', { from: 'fd02::5', to: SELF6, dport: 80 }],
  ['drop', 'her subnet to a closed port', { from: '10.2.0.5', dport: 81 }],
  ['drop', 'her subnet to the control port', { from: '10.2.0.5', sport: 600, dport: 642 }],
  ['drop', 'a probe from her subnet', { ...PROBE, from: '10.2.2.5' }],
  ['drop', 'a probe to our subnet', { ...PROBE, to: '10.1.2.5' }],
  ['drop', 'a part of her subnet that the rule leaves out', { from: '10.2.2.5', dport: 80 }],
  ['admit', 'a part of her subnet for which another node has a longer prefix', { from: '10.2.0.200', dport: 80 }],
  ['drop', 'that part to a closed port', { from: '10.2.0.200', dport: 81 }],
  ['drop', "alice herself by her subnet's rule", { dport: 80 }],
  ['admit', 'alice to our subnet', { to: '10.1.0.5', dport: 443 }],
  ['admit', 'the same over IPv6', { from: ALICE6, to: 'fd01::5', dport: 443 }],
  ['admit', "alice to the rule's other network", { to: '10.1.2.5', dport: 443 }],
  ['admit', "the control port's number in our subnet", { to: '10.1.0.5', dport: 642 }],
  ['drop', 'that port in the other network', { to: '10.1.2.5', dport: 642 }],
  ['drop', 'alice to a part of our subnet that the rule leaves out', { to: '10.1.1.5', dport: 443 }],
  ['drop', 'alice to a network that we do not advertise', { to: '10.9.0.5', flags: ['ack'] }],
  ['admit', 'subnet to subnet', { from: '10.2.1.5', to: '10.1.0.5', dport: 443 }],
  ['admit', 'a ping from subnet to subnet', { ...PING, from: '10.2.1.5', to: '10.1.0.5' }],
  ['admit', 'alice by her capability', { to: '10.1.7.7', dport: 25 }],
  ['drop', 'her subnet by her capability', { from: '10.2.1.5', to: '10.1.7.7', dport: 25 }],
  ['drop', 'an unknown source to our subnet', { from: '10.3.0.5', to: '10.1.0.5', flags: ['ack'] }],
]);
const NOT_SHARED: Row[] = [
  ['admit', 'her subnet', { from: '10.2.0.5', flags: ['ack'] }],
  ['drop', "the part that is dave's", { from: '10.2.0.200', flags: ['ack'] }],
];
table('routed traffic before Tailscale 1.98', { ...ROUTED, status: { version: '1.96.4-t0' } }, NOT_SHARED);
table('routes of a jailed peer', { ...ROUTED, alice: { ...ROUTED.alice, IsJailed: true } }, NOT_SHARED);
table(
  'routes beside those of a jailed node',
  { ...ROUTED, others: [{ ...ROUTED.others[0], IsJailed: true }] },
  NOT_SHARED,
);

const everyOther = (start: string) => Array.from({ length: 6 }, (_, index) => `${start}.${2 * index}/32`);
table('long lists', { ...ROUTED, filter: [aclRule(everyOther('10.2.0'), everyOther('10.1.0'), [80])] }, [
  ['admit', 'the last source to the last destination', { from: '10.2.0.10', to: '10.1.0.10', dport: 80 }],
  ['drop', 'a source between two', { from: '10.2.0.9', to: '10.1.0.10', dport: 80 }],
  ['drop', 'a destination between two', { from: '10.2.0.10', to: '10.1.0.9', dport: 80 }],
]);
const ROUTED_SYN: Row[] = [['drop', 'alice to our subnet', { to: '10.1.0.5', dport: 443 }]];
table('routed traffic with shields up', { ...ROUTED, prefs: { ...ROUTED.prefs, ShieldsUp: true } }, ROUTED_SYN);
table('routed traffic from a jailed peer', { ...ROUTED, alice: { IsJailed: true } }, ROUTED_SYN);
table('without --accept-routes', { ...ROUTED, prefs: { RouteAll: false } }, [
  ['drop', 'her subnet', { from: '10.2.0.5', dport: 80 }],
]);
table('as a client of her subnet', { ...ROUTED, prefs: {} }, [
  ['admit', 'her subnet', { from: '10.2.0.5', dport: 80 }],
]);

table('as an exit node', { filter: ALLOW_ALL, prefs: { AdvertiseRoutes: ANYWHERE } }, [
  ['admit', 'the internet', { to: '203.0.113.1' }],
  ['admit', 'the IPv6 internet', { from: ALICE6, to: '2001:db8:2::1' }],
  ['drop', "this host's LAN", { to: '192.168.1.1' }],
  ['drop', "this host's IPv6 LAN", { from: ALICE6, to: '2001:db8:1::1' }],
  ['drop', 'a link-local address', { to: '169.254.1.1' }],
  ['drop', 'another node', { to: CAROL }],
]);
