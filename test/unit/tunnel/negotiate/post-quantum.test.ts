import { createHash } from 'node:crypto';
import { ml_kem768_x25519 } from '@noble/post-quantum/hybrid.js';
import { expect, test, vi } from 'vitest';
import { randomKey } from '../../../../src/common/keys.ts';
import { answerKem, offerKem } from '../../../../src/tunnel/negotiate/post-quantum.ts';
import { finish, pass, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

const channel = { violation: (what: string) => new Error(what) };
const [alice, bob] = [{ id: 'nAlice' }, { id: 'nBob' }];
const [aliceKey, bobKey, classicalKey] = [randomKey(), randomKey(), randomKey()];
const atAlice = {
  tunnelId: 'one',
  pair: { self: alice, peer: bob },
  ownPublicKey: aliceKey,
  peerPublicKey: bobKey,
  classicalKey,
};
const atBob = { ...atAlice, pair: { self: bob, peer: alice }, ownPublicKey: bobKey, peerPublicKey: aliceKey };

async function exchange(change = {}) {
  const offer = offerKem();
  const { key, reply } = answerKem(offer.publicKey, { ...atBob, ...change }, channel);
  return [offer.finish(reply, atAlice, channel), key];
}

test('both hosts get the same key, a new one each time, whatever each calls its tailnet', async () => {
  const pair = { self: { id: '0123456789ab:nBob' }, peer: { id: '0123456789ab:nAlice' } };
  const [first, second] = [await exchange(), await exchange({ pair })];
  expect([first[0], second[0]]).toEqual([first[1], second[1]]);
  expect(new Set([first[0], second[0], classicalKey]).size).toBe(3);
});

test('a key pair opens one ciphertext only', () => {
  const offer = offerKem();
  const { reply } = answerKem(offer.publicKey, atBob, channel);
  offer.finish(reply, atAlice, channel);
  expect(() => offer.finish(reply, atAlice, channel)).toThrow('not valid');
});

test.for([
  ['a point of low order', (bytes: Buffer) => bytes.fill(0, bytes.length - 32)],
  ['a byte too few', (bytes: Buffer) => bytes.subarray(1)],
] as const)('%s is refused, in a public key and in a ciphertext', ([, change]) => {
  const spoil = (text: string) => change(Buffer.from(text, 'base64')).toString('base64');
  const offer = offerKem();
  const { reply } = answerKem(offer.publicKey, atBob, channel);
  expect(() => answerKem(spoil(offer.publicKey), atBob, channel)).toThrow('not valid');
  expect(() => offer.finish({ ...reply, ciphertext: spoil(reply.ciphertext) }, atAlice, channel)).toThrow('not valid');
});

// Released versions follow this draft, so an update of the library must not move on to another.
test('the library gives the first shared secret of appendix C in draft-connolly-cfrg-xwing-kem', () => {
  const seeds = createHash('shake128', { outputLength: 96 }).digest();
  const { publicKey } = ml_kem768_x25519.keygen(seeds.subarray(0, 32));
  expect(Buffer.from(ml_kem768_x25519.encapsulate(publicKey, seeds.subarray(32)).sharedSecret).toString('hex')).toBe(
    'd2df0522128f09dd8e2c92b1e905c793d8f57a54c3da25861f10bf4ca613e384',
  );
});

test.for([
  ['the tunnel', { tunnelId: 'two' }],
  ['the offering node', { pair: { self: bob, peer: { id: 'nCarol' } } }],
  ['the answering node', { pair: { self: { id: 'nCarol' }, peer: alice } }],
  ['the offered WireGuard key', { peerPublicKey: randomKey() }],
  ['the answering WireGuard key', { ownPublicKey: randomKey() }],
  ["the peer files' PresharedKey", { classicalKey: randomKey() }],
])('the key is bound to %s', async ([, change]) => {
  await expect(exchange(change)).rejects.toThrow('not valid');
});

test.for([
  ['prefer', 'prefer', true],
  ['require', 'prefer', true],
  ['prefer', 'require', true],
  ['off', 'prefer', false],
  ['prefer', 'off', false],
  ['require', 'off', 'not-post-quantum'],
  ['off', 'require', 'not-post-quantum'],
])('%s and %s give %s', async ([ours, theirs, outcome]) => {
  const sim = await world({ postQuantum: true });
  [sim.alice.daemonSettings, sim.bob.daemonSettings] = [{ 'post-quantum': ours }, { 'post-quantum': theirs }];
  const result = await finish(sim.alice.upgrade()).then(
    ({ tunnel }) => tunnel.postQuantum,
    ({ code }) => code,
  );
  await pass(2);
  expect([result, sim.bob.kernel.devices.size]).toEqual([outcome, Number(outcome !== 'not-post-quantum')]);
});

const edit = (text: string, change: (bytes: Buffer) => Buffer) =>
  change(Buffer.from(text, 'base64')).toString('base64');
const DAMAGE = {
  'is too short': (bytes) => bytes.subarray(3),
  'is all ones': (bytes) => bytes.fill(0xff),
  'has an X25519 point of low order': (bytes) => bytes.fill(0, bytes.length - 32),
  'has one wrong bit': (bytes) => bytes.fill(bytes[1100] ^ 1, 1100, 1101),
};

test.for(['offer', 'answer'].flatMap((type) => Object.keys(DAMAGE).map((damage) => [type, damage])))(
  'an %s whose key or ciphertext %s is a protocol error, and leaves nothing',
  async ([type, damage]) => {
    const sim = await world({ postQuantum: true });
    const wires = sim.internet.wires.bind(sim.internet);
    function spoil(text: string) {
      const message = JSON.parse(text);
      if (message.type !== type) return text;
      if (type === 'offer') message.kem = edit(message.kem, DAMAGE[damage]);
      else message.kem.ciphertext = edit(message.kem.ciphertext, DAMAGE[damage]);
      return JSON.stringify(message);
    }
    vi.spyOn(sim.internet, 'wires').mockImplementation((purpose) =>
      wires(purpose).map((wire) => ({ ...wire, send: (text) => wire.send(spoil(text)) })),
    );
    await expect(finish(sim.alice.upgrade())).rejects.toMatchObject({ code: 'protocol-error' });
    await pass(2);
    expect([sim.alice, sim.bob].map(({ kernel }) => kernel.devices.size)).toEqual([0, 0]);
    expect(sim.journal.join()).not.toMatch(/[\w+/]{40}/);
  },
);
