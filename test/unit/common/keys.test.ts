import { expect, test } from 'vitest';
import { agreeOnKey, keyBytes } from '../../../src/common/keys.ts';

test('X25519 gives the first iteration of section 5.2 in RFC 7748', () => {
  const nine = Buffer.alloc(32).fill(9, 0, 1).toString('base64');
  expect(keyBytes(agreeOnKey(nine, nine)).toString('hex')).toBe(
    '422c8e7a6227d7bca1350b3e2bb7279f7897b87bb6854b783c60e80311ae3079',
  );
});
