// Tailscale declares parts of its LocalAPI unstable, so a surprise must say exactly what it was.
import type * as z from 'zod/mini';
import { WirescaleError } from '../common/errors.ts';
import { printable } from '../common/text.ts';

/** A reply is not what we expected. The message says where, and never quotes a value. */
export class UnknownShape extends Error {}

/** `name` is what the value is called in the reply. */
export function checkShape<T>(schema: z.ZodMiniType<T>, value: unknown, name: string): T {
  const { data, error } = schema.safeParse(value, { reportInput: true });
  const [issue] = error?.issues ?? [];
  if (!issue) return data as T;
  const place = [name, ...issue.path.map(String)].join('.');
  if (issue.code === 'unrecognized_keys') throw new UnknownShape(`${place} has the unknown field ${issue.keys[0]}`);
  throw new UnknownShape(`${place} ${issue.input === undefined ? 'is missing' : 'has an unknown form'}`);
}

export function notUnderstood(
  code: 'tailscale-unavailable' | 'host-unfit',
  version: string,
  { message }: UnknownShape,
): WirescaleError {
  const release = /^\d+(\.\d+)*/.exec(version)?.[0] ?? 'of unknown version';
  return new WirescaleError(code, `wirescale does not understand tailscaled ${release}: ${printable(message, 200)}.`, {
    hint: 'Traffic stays on Tailscale. Update wirescale; if it is current, please report this message.',
    shareable: true,
  });
}
