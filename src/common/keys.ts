import {
  createHmac,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  hkdfSync,
  type KeyObject,
  randomBytes,
  timingSafeEqual,
} from 'node:crypto';

/** Node takes X25519 keys in DER, where a fixed header precedes the 32 bytes (RFC 8410). */
const PKCS8_HEADER = Buffer.from('302e020100300506032b656e04220420', 'hex');
const SPKI_HEADER = Buffer.from('302a300506032b656e032100', 'hex');

/** 32 bytes in base64, the way WireGuard writes keys. */
export type Key = string;

export function keyBytes(key: Key): Buffer {
  return Buffer.from(key, 'base64');
}

export function randomKey(): Key {
  return randomBytes(32).toString('base64');
}

/** The key is clamped as X25519 asks. The kernel clamps it too, so `wg show` prints the same key that we saved. */
export function randomPrivateKey(): Key {
  const key = randomBytes(32);
  key.writeUInt8(key.readUInt8(0) & 248, 0);
  key.writeUInt8((key.readUInt8(31) & 127) | 64, 31);
  return key.toString('base64');
}

export function publicKeyOf(privateKey: Key): Key {
  const spki = createPublicKey(privateKeyObject(privateKey)).export({ format: 'der', type: 'spki' });
  return spki.subarray(SPKI_HEADER.length).toString('base64');
}

/** The secret that only the owners of two key pairs can compute. */
export function agreeOnKey(privateKey: Key, peerPublicKey: Key): Key {
  const key = Buffer.concat([SPKI_HEADER, keyBytes(peerPublicKey)]);
  const publicKey = createPublicKey({ key, format: 'der', type: 'spki' });
  return diffieHellman({ privateKey: privateKeyObject(privateKey), publicKey }).toString('base64');
}

function privateKeyObject(key: Key): KeyObject {
  return createPrivateKey({ key: Buffer.concat([PKCS8_HEADER, keyBytes(key)]), format: 'der', type: 'pkcs8' });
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
