// The key exchange against published test vectors. The first two draw their inputs from the SHAKE128 of nothing.
import { createHash } from 'node:crypto';
import { ml_kem768_x25519 } from '@noble/post-quantum/hybrid.js';
import { ml_kem768 } from '@noble/post-quantum/ml-kem.js';
import { expect, test } from 'vitest';
import { agreeOnKey, keyBytes } from '../../../src/common/keys.ts';
import { encapsulate, generateKeyPair } from '../../../src/common/x-wing.ts';

const hex = (bytes: Uint8Array) => Buffer.from(bytes).toString('hex');

function inputs(total: number) {
  const stream = createHash('shake128', { outputLength: total }).digest();
  let offset = 0;
  return (count: number) => {
    offset += count;
    return stream.subarray(offset - count, offset);
  };
}

test('X-Wing gives the three shared secrets of appendix C in draft-connolly-cfrg-xwing-kem', () => {
  const next = inputs(3 * 96);
  for (const expected of [
    'd2df0522128f09dd8e2c92b1e905c793d8f57a54c3da25861f10bf4ca613e384',
    'f2e86241c64d60f6649fbc6c5b7d17180b780a3f34355e64a85749949c45f150',
    '953f7f4e8c5b5049bdc771d1dffada0dd961477d1a2ae0988baa7ea6898d893f',
  ]) {
    const { publicKey, decapsulate } = generateKeyPair(next(32));
    const { cipherText, sharedSecret } = encapsulate(publicKey, next(64));
    expect([hex(sharedSecret), hex(decapsulate(cipherText))]).toEqual([expected, expected]);
  }
});

test("ML-KEM-768 gives the digest that Go's FIPS 203 module has for 100 keys, ciphertexts and rejections", () => {
  const [next, outputs] = [inputs(100 * 1184), createHash('shake128', { outputLength: 32 })];
  for (let count = 0; count < 100; count++) {
    const { publicKey, secretKey } = ml_kem768.keygen(next(64));
    const { cipherText, sharedSecret } = ml_kem768.encapsulate(publicKey, next(32));
    for (const output of [publicKey, cipherText, sharedSecret, ml_kem768.decapsulate(next(1088), secretKey)])
      outputs.update(output);
  }
  expect(outputs.digest('hex')).toBe('1114b1b6699ed191734fa339376afa7e285c9e6acf6ff0177d346696ce564415');
});

test('X25519 gives the first iteration of section 5.2 in RFC 7748', () => {
  const nine = Buffer.alloc(32).fill(9, 0, 1).toString('base64');
  expect(hex(keyBytes(agreeOnKey(nine, nine)))).toBe(
    '422c8e7a6227d7bca1350b3e2bb7279f7897b87bb6854b783c60e80311ae3079',
  );
});

test("our X-Wing and the library's ready-made one agree on a secret, whichever has the key pair", () => {
  const [ours, theirs] = [generateKeyPair(), ml_kem768_x25519.keygen()];
  const [toUs, toThem] = [ml_kem768_x25519.encapsulate(ours.publicKey), encapsulate(theirs.publicKey)];
  expect(hex(ours.decapsulate(toUs.cipherText))).toBe(hex(toUs.sharedSecret));
  expect(hex(ml_kem768_x25519.decapsulate(toThem.cipherText, theirs.secretKey))).toBe(hex(toThem.sharedSecret));
});

test.each([
  ['a point of low order', (bytes: Buffer) => bytes.fill(0, -32)],
  ['a byte too few', (bytes: Buffer) => bytes.subarray(1)],
  ['nothing but the point', (bytes: Buffer) => bytes.subarray(-32)],
])('%s is refused, in a public key and in a ciphertext', (_, spoil) => {
  const { publicKey, decapsulate } = generateKeyPair();
  const { cipherText } = encapsulate(publicKey);
  expect(() => encapsulate(spoil(publicKey))).toThrow();
  expect(() => decapsulate(spoil(cipherText))).toThrow();
});

test('a key pair opens one ciphertext only', () => {
  const { publicKey, decapsulate } = generateKeyPair();
  const { cipherText } = encapsulate(publicKey);
  decapsulate(cipherText);
  expect(() => decapsulate(cipherText)).toThrow();
});
