import { createHash } from 'node:crypto';
import { INTERFACE_FORMAT } from '../common/formats.ts';

const MAX_LENGTH = 15;
const DIGEST_LENGTH = 5;

/**
 * The interface for a name and suffix. A name that does not fit keeps its beginning
 * and gains a digest of the whole, so that it is the same every time and differs from names that begin alike.
 */
export function interfaceNameFor(name: string, suffix?: number): string {
  const ending = String(suffix ?? '');
  if (INTERFACE_FORMAT.test(name + ending)) return name + ending;
  const digest = createHash('sha256').update(name).digest('hex').slice(0, DIGEST_LENGTH);
  const room = MAX_LENGTH - DIGEST_LENGTH - 1 - ending.length;
  const beginning = name
    .replace(/[^\w-]/g, '-')
    .replace(/^-+/, '')
    .slice(0, room)
    .replace(/-+$/, '');
  return `${beginning || 'ws'}-${digest}${ending}`;
}
