// Agrees on a preshared key that a recording of the conversation does not give away, even to a quantum computer.
// X-Wing is the hybrid of ML-KEM-768 and X25519 in draft-connolly-cfrg-xwing-kem.

import { hkdfSync } from 'node:crypto';
import { ml_kem768_x25519 as xWing } from '@noble/post-quantum/hybrid.js';
import type { WirescaleError } from '../../common/errors.ts';
import { deriveKey, type Key, keyBytes, sameBytes } from '../../common/keys.ts';
import { DAEMON_INI } from '../../common/paths.ts';
import type { Channel } from '../../protocol/channel.ts';
import type { KemReply } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { splitId } from '../../tailnet/node-id.ts';

/** What the key is bound to, as one host sees it. */
export interface Binding {
  readonly tunnelId: string;
  readonly pair: Pair;
  readonly ownPublicKey: Key;
  readonly peerPublicKey: Key;
  /** The preshared key that the tunnel would have otherwise: the peer files', or one from the offer's secret. */
  readonly classicalKey: Key;
}

export interface KemOffer {
  readonly publicKey: string;
  /** Gives the preshared key. Throws if the reply is not one to this offer. */
  finish(reply: KemReply, binding: Binding, channel: Channel): Key;
}

/** Makes a key pair that serves one negotiation. */
export function offerKem(): KemOffer {
  const { publicKey, secretKey } = xWing.keygen();
  return {
    publicKey: Buffer.from(publicKey).toString('base64'),
    finish({ ciphertext, proof }, binding, channel) {
      const secret = unlessInvalid(() => xWing.decapsulate(Buffer.from(ciphertext, 'base64'), secretKey));
      secretKey.fill(0);
      const key = secret && presharedKeyFrom(secret, binding, 'offered');
      // ML-KEM turns a wrong ciphertext into a wrong secret without a word, so the peer shows that it has the same.
      if (key && sameBytes(keyBytes(proof), keyBytes(proofOf(key)))) return key;
      throw channel.violation('its post-quantum ciphertext is not valid');
    },
  };
}

export function answerKem(publicKey: string, binding: Binding, channel: Channel): { key: Key; reply: KemReply } {
  const made = unlessInvalid(() => xWing.encapsulate(Buffer.from(publicKey, 'base64')));
  if (!made) throw channel.violation('its post-quantum key is not valid');
  const key = presharedKeyFrom(made.sharedSecret, binding, 'answered');
  return { key, reply: { ciphertext: Buffer.from(made.cipherText).toString('base64'), proof: proofOf(key) } };
}

function presharedKeyFrom(secret: Uint8Array, binding: Binding, thisHost: 'offered' | 'answered'): Key {
  const { tunnelId, pair, ownPublicKey, peerPublicKey, classicalKey } = binding;
  const ends = [
    [splitId(pair.self.id).stableId, ownPublicKey],
    [splitId(pair.peer.id).stableId, peerPublicKey],
  ];
  const info = JSON.stringify([
    'wirescale post-quantum psk',
    tunnelId,
    ...(thisHost === 'offered' ? ends : ends.reverse()),
  ]);
  return Buffer.from(hkdfSync('sha256', secret, keyBytes(classicalKey), info, 32)).toString('base64');
}

function proofOf(key: Key): Key {
  return deriveKey(key, 'post-quantum proof');
}

/** The library's message is dropped, since it could quote a value. */
function unlessInvalid<T>(compute: () => T): T | undefined {
  try {
    return compute();
  } catch {
    return undefined;
  }
}

/** `why` completes the sentence that begins with the peer's name. */
export function notPostQuantum({ self, peer }: Pair, why: string): WirescaleError {
  return shareableError(
    'not-post-quantum',
    `${self.name} requires a post-quantum key, but ${peer.name} ${why}.`,
    `Change that on ${peer.name}, or set "post-quantum = prefer" in ${DAEMON_INI} on ${self.name}.`,
  );
}
