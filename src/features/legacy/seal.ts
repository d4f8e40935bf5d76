import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';
import type * as z from 'zod/mini';
import { agreeOnKey, keyBytes } from '../../common/keys.ts';
import { parseJson } from '../../common/schemas.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';

const CIPHER = 'chacha20-poly1305';
const NONCE_BYTES = 12;
const TAG = { authTagLength: 16 } as const;

interface Sealed {
  readonly nonce: string;
  readonly encrypted: string;
}

export function seal(keys: Tunnel['keys'], content: object): Sealed {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv(CIPHER, keyFrom(keys), nonce, TAG);
  const encrypted = Buffer.concat([cipher.update(JSON.stringify(content)), cipher.final(), cipher.getAuthTag()]);
  return { nonce: encode(nonce), encrypted: encode(encrypted) };
}

/** Undefined unless it was sealed with these keys, and contains what the schema describes. */
export function unseal<T>(keys: Tunnel['keys'], { nonce, encrypted }: Sealed, schema: z.ZodMiniType<T>): T | undefined {
  try {
    const bytes = Buffer.from(encrypted, 'base64url');
    const decipher = createDecipheriv(CIPHER, keyFrom(keys), Buffer.from(nonce, 'base64url'), TAG);
    decipher.setAuthTag(bytes.subarray(-TAG.authTagLength));
    const plain = Buffer.concat([decipher.update(bytes.subarray(0, -TAG.authTagLength)), decipher.final()]);
    return parseJson(schema, plain.toString());
  } catch {
    return undefined;
  }
}

function keyFrom(keys: Tunnel['keys']): Buffer {
  const secret = keyBytes(agreeOnKey(keys.private, keys.peerPublic));
  return Buffer.from(hkdfSync('sha384', secret, keyBytes(keys.preshared), '', 32));
}

/** URL-safe, but with the padding that Python insists on. */
function encode(bytes: Buffer): string {
  return bytes.toString('base64').replaceAll('+', '-').replaceAll('/', '_');
}
