import { describe, expect, test } from 'vitest';
import { ALICE, ALICE6, nftablesWith, SELF, snapshot } from '../support/hosts.ts';
import { addressValue } from '../support/nft-fields.ts';

/** `alice` is a configured tunnel's link here. */
const TUNNEL = {
  interface: 'alice',
  addresses: ['10.9.0.1/32'],
  allowedIps: ['10.2.0.0/16', 'fd02::/64'],
  table: 'auto',
};
const guarded = (changes = {}, ports = [{ port: 4000 }]) =>
  nftablesWith(snapshot(changes), [], { routed: [TUNNEL], ports });
const USUAL = { from: '10.2.0.5', to: '192.168.1.9', dport: 80 };
const V6 = { from: 'fd02::5', to: '2001:db8:1::9' };

function table(title: string, host: object, rows: [verdict: string, hook: string, what: string, packet: object][]) {
  describe(title, () => {
    test.for(rows)('%s in %s: %s', ([verdict, hook, , packet]) => {
      expect(guarded(host).run(hook, { ...USUAL, ...packet }).verdict).toBe(verdict);
    });
  });
}

const TO_DAEMON = { to: ALICE, dport: 642, oif: 'tailscale0' };
table('the guard', {}, [
  ['accept', 'prerouting', "a tunnel's own traffic", { iif: 'alice' }],
  ['drop', 'prerouting', 'a tailnet source in a tunnel', { iif: 'alice', from: ALICE }],
  ['drop', 'prerouting', 'the same over IPv6', { ...V6, iif: 'alice', from: ALICE6 }],
  ['drop', 'prerouting', 'a tailnet destination in a tunnel', { iif: 'alice', to: SELF }],
  ['accept', 'prerouting', "Tailscale's own link", { iif: 'tailscale0', from: ALICE, to: SELF }],
  ['drop', 'output', "tailscaled's packet into a tunnel", { oif: 'alice', mark: 0x8_0001 }],
  ['accept', 'output', "tailscaled's packet on the uplink", { oif: 'eth0', mark: 0x8_0000 }],
  ['accept', 'output', 'another mark into a tunnel', { oif: 'alice', mark: 0x9_0000 }],
  ['accept', 'output', "root's call to a daemon", { ...TO_DAEMON, uid: 0 }],
  ['drop', 'output', "a user's call to a daemon", { ...TO_DAEMON, uid: 1000 }],
  ['drop', 'output', "a user's answer as the daemon", { ...TO_DAEMON, sport: 642, dport: 700, uid: 1000 }],
  ['accept', 'output', "a user's call to that port outside the tailnet", { ...TO_DAEMON, to: '10.3.0.1', uid: 1000 }],
  ['drop', 'forward', "a container's call to a daemon", { ...TO_DAEMON, iif: 'docker0' }],
  ['accept', 'forward', "a container's other traffic to the tailnet", { ...TO_DAEMON, iif: 'docker0', dport: 80 }],
  ['accept', 'forward', 'a tunnel to the LAN', { iif: 'alice', oif: 'eth0' }],
  ['drop', 'forward', "a tunnel to Tailscale's link", { iif: 'alice', oif: 'tailscale0' }],
  ['accept', 'forward', 'a reply that way', { iif: 'alice', oif: 'tailscale0', isReply: true }],
  ['drop', 'forward', "a tunnel to a cloud's metadata", { iif: 'alice', oif: 'eth0', to: '169.254.169.254' }],
  ['drop', 'forward', "the same at Amazon's IPv6 address", { ...V6, iif: 'alice', oif: 'eth0', to: 'fd00:ec2::254' }],
  ['drop', 'forward', 'a tunnel to a link-local address', { ...V6, iif: 'alice', oif: 'eth0', to: 'fe80::1' }],
  ['drop', 'postrouting', 'encrypted packets over the tailnet', { oif: 'tailscale0', mark: 0xa08d_037c }],
  ['drop', 'postrouting', "the exit node's, likewise", { oif: 'tailscale0', mark: 0xa08d_037b }],
  ['accept', 'postrouting', 'encrypted packets on the uplink', { oif: 'eth0', mark: 0xa08d_037c }],
]);

table('in a tailnet with prefixes of its own', { ownAddresses: ['10.200.0.1'] }, [
  ['drop', 'prerouting', "this node's address in a tunnel", { iif: 'alice', to: '10.200.0.1' }],
  ['drop', 'output', "a user's call to a daemon", { ...TO_DAEMON, to: '10.200.0.2', uid: 1000 }],
]);

test.for([
  [true, { iif: 'alice', oif: 'eth0' }],
  [true, { iif: 'eth0', oif: 'alice', flags: ['syn', 'ack'] }],
  [undefined, { iif: 'eth0', oif: 'eth1' }],
])('the MSS is clamped (%s) for %j', ([isClamped, packet]) => {
  expect(guarded().run('forward', { ...USUAL, ...packet }).isMssClamped).toBe(isClamped);
});

test.for([
  [0x8_0000, true, {}],
  [0, false, {}],
  [0, true, { iif: 'alice' }],
  [0, true, { from: '10.3.0.5' }],
  [0, true, { socketMark: 0 }],
])('a reply to tailscaled gets the mark %i with strict rp_filter %s: %j', ([mark, hasStrictRpFilter, packet]) => {
  const reply = { ...USUAL, iif: 'eth0', socketMark: 0x8_0000, ...packet };
  expect(guarded({ hasStrictRpFilter }).run('prerouting', reply).mark).toBe(mark);
});

test.for([
  ['2001:db8:1::2', {}],
  ['2001:db8:1::3', { from: '2001:db8:1::3' }],
  ['2001:db8:1::abcd', { sport: 4001 }],
  ['2001:db8:1::abcd', { oif: 'eth1' }],
])('with privacy extensions, the source is %s for %j', ([source, changes]) => {
  const stable = {
    device: 'eth0',
    network: '2001:db8:1::/64',
    addresses: ['2001:db8:1::2', '2001:db8:1::3'],
    preferred: '2001:db8:1::2',
  };
  const packet = { from: '2001:db8:1::abcd', to: '2001:db8:2::1', protocol: 'udp', sport: 4000, oif: 'eth0' };
  expect(guarded({ stableSources: [stable] }).run('output', { ...packet, ...changes }).from).toBe(source);
});

test.for([
  [{ fwMark: 0x51, isProbing: true }, 'drop'],
  [{ fwMark: 0x51 }, 'accept'],
])("a packet from the port %j that reaches Tailscale's link gets the verdict %s", ([own, verdict]) => {
  const packet = { from: '192.168.1.2', to: ALICE, protocol: 'udp', sport: 4000, mark: 0x51, oif: 'tailscale0' };
  expect(guarded({}, [{ port: 4000, ...own }]).run('postrouting', packet).verdict).toBe(verdict);
});

test('a call to the daemon is noted until this host answers it', () => {
  const nft = guarded();
  const isNoted = () => nft.has('unanswered_calls4', [addressValue(ALICE)]);
  const call = { from: ALICE, to: SELF, dport: 642, iif: 'tailscale0' };
  for (const other of [{ dport: 22 }, { iif: 'eth0' }, { flags: ['ack'] }, { to: '10.1.1.1' }])
    nft.run('prerouting', { ...call, ...other });
  expect(isNoted()).toBe(false);
  nft.run('prerouting', call);
  expect(isNoted()).toBe(true);
  nft.run('output', { from: SELF, to: ALICE, sport: 642, oif: 'tailscale0', uid: 0 });
  expect(isNoted()).toBe(false);
});
