import { createHmac, hkdfSync, randomBytes, timingSafeEqual } from 'node:crypto';
import { x25519 } from '@noble/curves/ed25519.js';

/** 32 bytes in base64, the way WireGuard writes keys. */
export type Key = string;

export function keyBytes(key: Key): Buffer {
  return Buffer.from(key, 'base64');
}

export function randomKey(): Key {
  return randomBytes(32).toString('base64');
}

/** Clamped as X25519 asks, so that it is the very key that `wg show` prints. */
export function randomPrivateKey(): Key {
  const key = randomBytes(32);
  key.writeUInt8(key.readUInt8(0) & 248, 0);
  key.writeUInt8((key.readUInt8(31) & 127) | 64, 31);
  return key.toString('base64');
}

export function publicKeyOf(privateKey: Key): Key {
  return Buffer.from(x25519.getPublicKey(keyBytes(privateKey))).toString('base64');
}

/** An independent key for each purpose, so that no use of a secret weakens another. */
export function deriveKey(secret: Key, purpose: string): Key {
  return Buffer.from(hkdfSync('sha256', keyBytes(secret), '', `wirescale ${purpose}`, 32)).toString('base64');
}

export function authenticate(key: Key, data: string | Uint8Array): Buffer {
  return createHmac('sha256', keyBytes(key)).update(data).digest();
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && timingSafeEqual(a, b);
}
