import { expect, test } from 'vitest';
import {
  couldRunWirescale,
  hasExpired,
  named,
  rejectRevoked,
  resolvePeer,
  usableSelf,
} from '../../../src/tailnet/identity.ts';
import { statusReply, whoisReply } from '../../../src/tailnet/replies.ts';
import { node, statusOf } from './fake-tailscaled.ts';
import { fixture } from './fixtures.ts';

const statusIn = (name: string) => ({ ...statusReply.parse(fixture(name)), scope: '' });
const status = statusIn('status-alice');
const bob = status.peers[0];

test.for([
  'bob',
  'BOB',
  ' bob ',
  ' 100.64.0.2 ',
  'bob.lab.example',
  'Bob.Lab.Example.',
  '100.64.0.2',
  'FD7A:115C:A1E0:0::2',
])('%s is bob under Headscale', (query) => {
  expect(resolvePeer(query, status)).toMatchObject({ self: { name: 'alice' }, peer: { id: '2', name: 'bob' } });
});

test('whois and status agree on who a node is', () => {
  const { id, fullName, addresses } = bob;
  expect(whoisReply.parse(fixture('whois-bob-on-alice'))).toMatchObject({ id, fullName, addresses });
});

test('a short name never means a self-reported host name or a shared-in node', () => {
  const peers = [{ ...bob, fullName: 'bob.other.example', hostName: 'bob' }];
  expect(() => resolvePeer('bob', { ...status, peers })).toThrow('no peer "bob"');
  expect(resolvePeer('bob.other.example', { ...status, peers }).peer.name).toBe('bob.other.example');
});

test('a name that is no DNS name never reaches a path', () => {
  expect(named({ ...bob, fullName: '../../tmp/x.lab.example' }, status).name).toBe('100.64.0.2');
});

test('a node has expired when it is flagged or its date has passed', () => {
  expect(hasExpired(statusReply.parse(fixture('status-alice-bob-expired')).peers[0], 0)).toBe(true);
  expect(hasExpired(bob, Date.now())).toBe(false);
  expect(hasExpired({ ...bob, keyExpiry: 1000 }, 1000)).toBe(true);
});

test('a deleted peer is unknown', () => {
  expect(() => resolvePeer('bob', statusIn('status-alice-bob-deleted'))).toThrow('no peer');
});

const lab = (more = {}) => ({ ...statusOf(more), scope: '' });

function refusalOf(attempt: () => unknown) {
  try {
    attempt();
  } catch ({ code, message, hint, shareable }) {
    return `${code}${shareable ? ' (shareable)' : ''}: ${message} ${hint}`;
  }
}

test.for([
  ['bob.lab.example', 'lab.example', 'bob', false],
  ['bob.other.example', 'lab.example', 'bob.other.example', true],
  ['bob.notlab.example', 'lab.example', 'bob.notlab.example', true],
  ['bob', 'lab.example', 'bob', true],
  ['bob', '', 'bob', false],
  ['bob.other.example', '', 'bob.other.example', true],
  ['', 'lab.example', '100.64.0.2', true],
] as const)('"%s" in the tailnet "%s" is named %s; foreign: %s', ([fullName, suffix, name, isForeign]) => {
  expect(named(node('bob', 2, { fullName }), { suffix, scope: '' })).toMatchObject({ name, isForeign });
});

test('a node with neither a name nor an address is foreign', () => {
  const nameless = node('bob', 2, { fullName: '', addresses: [] });
  expect(named(nameless, { suffix: '', scope: '' })).toMatchObject({ name: 'unnamed', isForeign: true });
});

test.for([
  [{ state: 'NeedsLogin' }, /logged out.*tailscale up/],
  [{ state: 'Stopped' }, /switched off.*tailscale up/],
  [{ state: 'NeedsMachineAuth' }, /awaits approval.*administrator/],
  [{ state: 'Starting' }, /not ready \(Starting\).*Try again/],
  [{ self: undefined }, /not ready/],
  [{ self: node('alice', 1, { addresses: [] }) }, /not ready/],
  [{ hasTun: false }, /userspace-networking mode.*Restart tailscaled/],
] as const)('a tailscaled that cannot carry a negotiation is refused: %j', ([more, words]) => {
  expect(refusalOf(() => usableSelf(lab(more)))).toMatch(new RegExp(`^tailscale-unavailable: .*${words.source}`));
});

const sharedIn = (number: number) => node('x', number, { fullName: `db.shared${number}.example` });

test.for([
  ['alice', [], /^peer-is-self: alice is this host\. Name the host/],
  ['bob', [node('bob', 2), node('bob', 3)], /^ambiguous-peer: .*\(100.64.0.2\) or .*\(100.64.0.3\).*address/],
  ['100.64.0.2', [node('bob', 2), node('carol', 2)], /^ambiguous-peer: .*bob.* or carol/],
  ['db', [2, 3, 4, 5, 6, 7].map(sharedIn), /^ambiguous-peer: .*db.shared6.example \(100.64.0.6\)\. /],
  ['db', [sharedIn(2), node('bob', 3)], /^unknown-peer: .*Did you mean db.shared2.example\?/],
  ['laptop', [node('bob', 2, { hostName: 'Laptop' })], /^unknown-peer: .*Did you mean bob\?/],
  ['bbo', [node('bob', 2)], /^unknown-peer: .*Did you mean bob\?/],
  ['printer', [node('bob', 2)], /^unknown-peer: .*"printer"\. "tailscale status"/],
] as const)('%s is not guessed at (%#)', ([query, peers, words]) => {
  expect(refusalOf(() => resolvePeer(query, lab({ peers })))).toMatch(words);
});

test.for([
  [{}, /^accepted$/],
  [{ isUnsigned: true }, /^not-trusted \(shareable\): .*not signed bob.*lock sign/],
  [{ expired: true }, /^peer-expired \(shareable\): .*bob has expired.*force-reauth/],
  [{ keyExpiry: 1 }, /^peer-expired/],
] as const)('the tailnet vouches only for a signed peer with a valid key: %j', ([more, words]) => {
  const pair = resolvePeer('bob', lab({ peers: [node('bob', 2, more)] }));
  expect(refusalOf(() => rejectRevoked(pair)) ?? 'accepted').toMatch(words);
});

test('only a Linux peer that is online, with a valid key, could run wirescale', () => {
  const peers = [{}, { online: false }, { os: 'windows' }, { expired: true }].map((more) =>
    named(node('bob', 2, more), lab()),
  );
  expect(peers.map(couldRunWirescale)).toEqual([true, false, false, false]);
});
