import { expect, test } from 'vitest';
import { publicKeyOf, randomKey, randomPrivateKey } from '../../../../src/common/keys.ts';
import { DAEMON_DEFAULTS } from '../../../../src/config/daemon-file.ts';
import { objectionTo, requireConsent } from '../../../../src/tunnel/negotiate/consent.ts';
import type { Host } from '../../simulation/host.ts';
import { finish, pass, useVirtualTime, type WorldOptions, world } from '../../simulation/world.ts';

useVirtualTime();

type Change = (alice: Host, bob: Host) => unknown;

async function hosts(kind: WorldOptions['kind']) {
  const sim = await world({ kind });
  return sim;
}

const setNode = (host: Host, fields: object) => Object.assign(host.tailscaled.node, fields);
const setFile = (host: Host, fields: object) => Object.assign(host.peerFiles[host.peer.name], fields);
const pin = (host: Host, nodeId: string) =>
  host.disk.set(`/var/lib/pins/${host.peer.name}.json`, JSON.stringify({ nodeId, protocol: 'own' }));
const onOpenPort = (wire) => ({ ...wire, isPrivileged: false });

/** Expects alice's `upgrade` to fail with that code and those words, and to leave nothing on either host. */
async function expectRefusal(alice: Host, code: string, words: string, settings = {}) {
  const error = await finish(alice.upgrade(settings)).catch((error) => error);
  expect([error.code, `${error.message} ${error.hint}`]).toEqual([code, expect.stringMatching(words)]);
  await pass(0.1);
  for (const host of [alice, alice.peer]) expect([host.tunnels, host.kernel.devices.size]).toEqual([[], 0]);
}

test.for<[string, object]>([
  ['by default', {}],
  ['when accept names others', { accept: ['carol', 'tag:db', 'user:carol@example.com'] }],
  ['when only auto and on-demand select it', { auto: ['alice'], 'on-demand': ['alice'] }],
])('a peer gets no transparent tunnel %s', async ([, settings]) => {
  const { alice, bob } = await hosts('no consent');
  Object.assign(bob.daemonSettings, settings);
  await expectRefusal(alice, 'no-peer-file', 'bob has not allowed alice. On bob, run: sudo wirescale allow alice');
});

test.for<[string, Change, string, string]>([
  ['the peer has expired', (_, bob) => setNode(bob, { expired: true }), 'peer-expired', 'key of bob'],
  ['the caller has expired', (alice) => setNode(alice, { keyExpiry: 1 }), 'peer-expired', 'bob says: .*key of alice'],
  ['the peer is not signed', (_, bob) => setNode(bob, { isUnsigned: true }), 'not-trusted', 'alice refuses'],
  ['the caller is not signed', (alice) => setNode(alice, { isUnsigned: true }), 'not-trusted', 'bob refuses'],
  ["the peer's name is pinned to another node", (alice) => pin(alice, 'old'), 'identity-changed', 'forget bob'],
  [
    "the caller's name is pinned to another node",
    (_, bob) => [pin(bob, 'old'), bob.reload({ accept: ['alice'] })],
    'identity-changed',
    'forget alice',
  ],
  [
    'the caller requires a post-quantum key that the peer does not make',
    (alice, bob) => [alice.reload({ 'post-quantum': 'require' }), bob.reload({ 'post-quantum': 'off' })],
    'not-post-quantum',
    'alice requires',
  ],
  [
    'the peer requires a post-quantum key that the caller does not offer',
    (_, bob) => bob.reload({ 'post-quantum': 'require' }),
    'not-post-quantum',
    'bob requires',
  ],
])('there is no tunnel of either kind when %s', async ([, change, code, words]) => {
  for (const kind of ['transparent', 'configured'] as const) {
    const { alice, bob } = await hosts(kind);
    change(alice, bob);
    await expectRefusal(alice, code, words);
  }
});

test.for<[string, Change, string, string]>([
  [
    'Tailscale masquerades the caller',
    (_, bob) => setNode(bob, { masquerade: '100.99.0.1' }),
    'address-not-allowed',
    'masquerades alice as 100.99.0.1 towards bob',
  ],
  [
    'Tailscale masquerades the peer',
    (alice) => setNode(alice, { masquerade: '100.99.0.2' }),
    'address-not-allowed',
    'masquerades bob as 100.99.0.2 towards alice',
  ],
  [
    "the caller claims another node's address",
    (alice) => {
      alice.tap = (wire) => ({ ...wire, send: (text) => wire.send(text.replace(alice.address, '100.64.0.3')) });
    },
    'address-not-allowed',
    'alice has the tailnet address 100.64.0.3',
  ],
  [
    'the caller reached a port that any user can open',
    (alice) => Object.assign(alice, { tap: onOpenPort }),
    'peer-blocked',
    '^A transparent tunnel must be negotiated on TCP port',
  ],
  [
    'the call came to a port that any user can call',
    (_, bob) => Object.assign(bob, { tap: onOpenPort }),
    'peer-blocked',
    '^bob says: A transparent tunnel must be negotiated on TCP port',
  ],
])('there is no transparent tunnel when %s', async ([, change, code, words]) => {
  const { alice, bob } = await hosts('transparent');
  change(alice, bob);
  await expectRefusal(alice, code, words);
});

test.for(['accept', 'forward', 'masquerade'])('--iptables-%s needs a peer file', async (option) => {
  const { alice } = await hosts('transparent');
  const words = 'alice has none for bob. Create /etc/wirescale/bob.conf on alice';
  await expectRefusal(alice, 'no-peer-file', words, { [`iptables-${option}`]: true });
});

test.for<[string, Change, string, string]>([
  [
    'only the caller has a peer file, although the peer accepts everyone',
    (_, bob) => Object.assign(bob, { peerFiles: {}, daemonSettings: { accept: ['*'] } }),
    'no-peer-file',
    'bob has no peer file for alice.* Create /etc/wirescale/alice.conf on bob',
  ],
  [
    'only the peer has a peer file',
    (alice, bob) => [Object.assign(alice, { peerFiles: {} }), bob.reload({ accept: ['*'] })],
    'no-peer-file',
    'alice has no peer file for bob.* Create /etc/wirescale/bob.conf on alice',
  ],
  [
    "the caller's PublicKey is not the peer's",
    (alice) => setFile(alice, { PublicKey: randomKey() }),
    'key-mismatch',
    "alice's file",
  ],
  [
    "the peer's PublicKey is not the caller's",
    (_, bob) => setFile(bob, { PublicKey: randomKey() }),
    'key-mismatch',
    "bob's file",
  ],
  [
    'one host has a PresharedKey',
    (alice) => setFile(alice, { PresharedKey: randomKey() }),
    'psk-mismatch',
    'Only alice',
  ],
  [
    'the PresharedKeys differ',
    (...both) => both.map((host) => setFile(host, { PresharedKey: randomKey() })),
    'psk-mismatch',
    'different PresharedKeys',
  ],
  [
    "one of the caller's addresses is outside the peer's AllowedIPs",
    (alice) => setFile(alice, { Address: ['10.0.0.1/32', '10.9.0.1/32'] }),
    'address-not-allowed',
    "alice's Address 10.9.0.1 is outside",
  ],
  [
    'both ends have the same Address',
    (alice) => setFile(alice, { Address: ['10.0.0.2/32'] }),
    'address-not-allowed',
    'the same Address',
  ],
])('there is no configured tunnel when %s', async ([, change, code, words]) => {
  const { alice, bob } = await hosts('configured');
  change(alice, bob);
  await expectRefusal(alice, code, words);
});

test("accept on the peer is all that a transparent tunnel needs, and it takes only the peer's addresses", async () => {
  const { alice, bob } = await hosts('no consent');
  bob.reload({ accept: ['alice'] });
  for (const [index, host] of [alice, bob].entries())
    host.tailscaled.node.addresses.push(`fd7a:115c:a1e0::${index + 1}`);
  expect((await finish(alice.upgrade())).tunnel).toMatchObject({
    ...{ kind: 'transparent', interface: 'bob', state: 'up', acls: true },
    addresses: ['100.64.0.1/32', 'fd7a:115c:a1e0::1/128'],
    allowedIps: ['100.64.0.2/32', 'fd7a:115c:a1e0::2/128'],
  });
  await pass(1.5);
  expect([alice.wayTo(), bob.wayTo()]).toEqual(['bob', 'alice']);
  expect(alice.wanted.routes.filter(({ device }) => device === 'bob')).toEqual([]);
  expect(JSON.parse(bob.disk.get('/var/lib/pins/alice.json'))).toMatchObject({ nodeId: 'alice' });
});

test('peer files are all that a configured tunnel needs, even with a masquerade and on the open port', async () => {
  const { alice, bob } = await hosts('configured');
  const [PrivateKey, PresharedKey] = [randomPrivateKey(), randomKey()];
  setFile(alice, { PrivateKey, PresharedKey });
  setFile(bob, { PublicKey: publicKeyOf(PrivateKey), PresharedKey });
  setNode(bob, { masquerade: '100.99.0.1' });
  alice.tap = bob.tap = onOpenPort;
  await finish(alice.upgrade());
  await pass(1.5);
  expect(await alice.shown()).toMatchObject({ kind: 'configured', state: 'up', acls: false });
  expect([alice.device().presharedKey, alice.wayTo()]).toEqual([PresharedKey, 'tailscale']);
});

test('--transparent makes a second tunnel beside the configured one, but a peer file is no consent to it', async () => {
  const { alice, bob } = await hosts('configured');
  await expectRefusal(alice, 'no-peer-file', 'bob has not allowed alice', { transparent: true });
  bob.reload({ accept: ['alice'] });
  await finish(alice.upgrade({ transparent: true }));
  await finish(alice.upgrade());
  expect((await alice.status()).tunnels).toMatchObject([
    { kind: 'transparent', interface: 'bob-ts', remoteInterface: 'alice-ts' },
    { kind: 'configured', interface: 'bob', remoteInterface: 'alice' },
  ]);
});

test.for([
  ['configured', 'bob'],
  ['transparent', 'robert'],
] as const)('a %s tunnel to a renamed peer is made again under the name %s', async ([kind, name]) => {
  const { alice, bob } = await hosts(kind);
  await finish(alice.upgrade({ persist: true }));
  setNode(bob, { fullName: 'robert' });
  await finish(bob.down(true));
  await pass(2);
  expect(alice.tunnels).toMatchObject([{ kind, interface: 'bob', peer: { name }, state: { name: 'established' } }]);
});

test('a persistent tunnel is not made again once its peer file has gone', async () => {
  const { alice, bob } = await hosts('configured');
  await finish(alice.upgrade({ persist: true }));
  Object.assign(bob, { peerFiles: {}, daemonSettings: { accept: ['*'] } });
  await finish(bob.down(true));
  await pass(2);
  expect(await alice.status()).toMatchObject({
    tunnels: [],
    ended: [{ obstacle: expect.stringContaining('bob has no peer file for alice') }],
  });
});

/** What bob's daemon makes of a request about alice, without the tunnel. */
async function ask(bob: Host, query: object, warnings: string[] = [], services = {}) {
  const pair = await bob.daemon.tailnet.resolve('alice');
  const report = { step: () => undefined, warn: (text: string) => void warnings.push(text) };
  return finish(requireConsent({ ...bob.daemon, ...services }, pair, { overrides: {}, ...query } as never, report));
}

test.for([
  ['accept', { origin: 'peer' }],
  ['accept', { origin: 'peer', lifespan: 'on-demand', isAutomatic: true }],
  ['auto', { origin: 'auto', isAutomatic: true }],
  ['on-demand', { origin: 'auto', lifespan: 'on-demand', isAutomatic: true }],
] as const)('only "%s" consents to %o, and the tunnel ends when that stops matching', async ([list, query]) => {
  const { bob } = await hosts('no consent');
  const { peer } = await bob.daemon.tailnet.resolve('alice');
  const others = { ...DAEMON_DEFAULTS, accept: ['*'], auto: ['*'], 'on-demand': ['*'], [list]: [] };
  const only = { ...DAEMON_DEFAULTS, [list]: ['user:alice@example.com'] };
  bob.daemonSettings = others;
  await expect(ask(bob, query)).rejects.toMatchObject({ code: 'no-peer-file' });
  bob.daemonSettings = only;
  const request = await ask(bob, query);
  const tunnel = { ...request, settings: request.settingsFor(0), keys: {} } as never;
  expect([objectionTo(tunnel, peer, only), objectionTo(tunnel, peer, others)]).toEqual([
    undefined,
    { kind: 'final', reason: `alice no longer matches "${list}" in daemon.ini` },
  ]);
});

test('a tag or an owner lets in a node whose name is pinned to another', async () => {
  const { bob } = await hosts('no consent');
  pin(bob, 'old');
  bob.reload({ accept: ['user:alice@example.com'] });
  expect(await ask(bob, { origin: 'peer' })).toMatchObject({ kind: 'transparent', lifespan: 'lasting' });
});

test("a transparent tunnel takes the command's options, and the next free name", async () => {
  const { bob } = await hosts('no consent');
  const request = await ask(bob, {
    origin: 'command',
    overrides: { transparent: true, interface: 'fast', persist: true },
  });
  expect(request.settingsFor(0)).toMatchObject({ interface: 'fast', persist: true, suffix: true, MTU: 1280 });
});

test("daemon.ini's defaults apply only to a peer's request, and the file and the command outrank them", async () => {
  const { bob } = await hosts('configured');
  bob.reload({ 'iptables-accept': true, 'iptables-forward': true });
  setFile(bob, { 'iptables-forward': false, 'recover-tries': 7 });
  const settingsOf = async (query: object) => (await ask(bob, query)).settingsFor(0);
  expect(await settingsOf({ origin: 'peer' })).toMatchObject({ 'iptables-accept': true, 'iptables-forward': false });
  expect(await settingsOf({ origin: 'command', overrides: { 'recover-tries': 9 } })).toMatchObject({
    'iptables-accept': false,
    'recover-tries': 9,
  });
});

test("a peer file's warnings reach the user", async () => {
  const { bob } = await hosts('no consent');
  const warnings: string[] = [];
  const loadPeerFile = async () => ({ warnings: ['SaveConfig is ignored'], settings: () => ({}) });
  await ask(bob, { origin: 'command' }, warnings, { loadPeerFile });
  expect(warnings).toEqual(['SaveConfig is ignored']);
});

const NEEDS_KEY = 'daemon.ini now requires a post-quantum key, and it has none';

test.for<[string, object, object, string, string | undefined]>([
  ['a classical key is enough by default', {}, {}, 'prefer', undefined],
  ['a classical key is not enough under "require"', {}, {}, 'require', NEEDS_KEY],
  ['the same holds for a configured tunnel', { kind: 'configured' }, {}, 'require', NEEDS_KEY],
  ['a post-quantum key is enough under "require"', { keys: { classical: 'key' } }, {}, 'require', undefined],
  ['a masquerade ends it', {}, { masquerade: '100.99.0.1' }, 'off', 'bob knows this host by a masqueraded address'],
  ['another address ends it', {}, { addresses: ['100.64.0.9'] }, 'off', 'bob has another tailnet address'],
  [
    'neither ends a configured one',
    { kind: 'configured' },
    { masquerade: '100.99.0.1', addresses: [] },
    'off',
    undefined,
  ],
])('for a tunnel that is up, %s', ([, fields, node, postQuantum, reason]) => {
  const settings = { AllowedIPs: ['100.64.0.2/32'] };
  const tunnel = { kind: 'transparent', origin: 'command', keys: {}, settings, ...fields };
  const peer = { name: 'bob', addresses: ['100.64.0.2'], masquerade: null, ...node };
  const objection = objectionTo(tunnel as never, peer as never, {
    ...DAEMON_DEFAULTS,
    'post-quantum': postQuantum as never,
  });
  expect(objection).toEqual(reason && { kind: 'lost', reason });
});
