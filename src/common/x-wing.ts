// X-Wing is the hybrid of ML-KEM-768 and X25519 in draft-connolly-cfrg-xwing-kem. Import this file only when it is
// needed: it brings in the library. The library's ready-made X-Wing computes X25519 in JavaScript, and makes both key
// pairs again for each ciphertext, which takes a small host seconds. A test checks that the two agree.

import { createHash, randomBytes } from 'node:crypto';
import { ml_kem768 } from '@noble/post-quantum/ml-kem.js';
import { agreeOnKey, type Key, keyBytes, publicKeyOf } from './keys.ts';

const KEY_BYTES = 32;
const LABEL = Buffer.from('5c2e2f2f5e5c', 'hex');

export interface KeyPair {
  readonly publicKey: Buffer;
  /** Gives the shared secret, once. Throws if the ciphertext is malformed. */
  decapsulate(cipherText: Uint8Array): Buffer;
}

export function generateKeyPair(seed: Uint8Array = randomBytes(KEY_BYTES)): KeyPair {
  const expanded = createHash('shake256', { outputLength: 3 * KEY_BYTES });
  const [kemSeed, privateKey] = split(expanded.update(seed).digest());
  const kem = ml_kem768.keygen(kemSeed);
  const publicKey = publicKeyOf(privateKey);
  kemSeed.fill(0);
  return {
    publicKey: Buffer.concat([kem.publicKey, keyBytes(publicKey)]),
    decapsulate(cipherText) {
      try {
        const [kemText, ephemeral] = split(cipherText);
        const kemSecret = ml_kem768.decapsulate(kemText, kem.secretKey);
        return combine(kemSecret, agreeOnKey(privateKey, ephemeral), ephemeral, publicKey);
      } finally {
        kem.secretKey.fill(0);
      }
    },
  };
}

/** Throws if the public key is malformed. */
export function encapsulate(
  publicKey: Uint8Array,
  seed: Uint8Array = randomBytes(2 * KEY_BYTES),
): { cipherText: Buffer; sharedSecret: Buffer } {
  const [kemKey, recipient] = split(publicKey);
  const [message, privateKey] = split(seed);
  const kem = ml_kem768.encapsulate(kemKey, message);
  const ephemeral = publicKeyOf(privateKey);
  return {
    cipherText: Buffer.concat([kem.cipherText, keyBytes(ephemeral)]),
    sharedSecret: combine(kem.sharedSecret, agreeOnKey(privateKey, recipient), ephemeral, recipient),
  };
}

/** Seeds, public keys and ciphertexts all have ML-KEM's part first, and X25519's last. */
function split(bytes: Uint8Array): [Uint8Array, Key] {
  return [bytes.subarray(0, -KEY_BYTES), Buffer.from(bytes.subarray(-KEY_BYTES)).toString('base64')];
}

function combine(kemSecret: Uint8Array, agreed: Key, ephemeral: Key, recipient: Key): Buffer {
  const parts = [kemSecret, ...[agreed, ephemeral, recipient].map(keyBytes), LABEL];
  return createHash('sha3-256').update(Buffer.concat(parts)).digest();
}
