// What our ACCEPT rules have in common, whether they are written for iptables or for nft.
import { createHash } from 'node:crypto';
import type { Accept } from '../../routing/model.ts';

export const HOOKS = ['input', 'forward'] as const;
export type Hook = (typeof HOOKS)[number];

export const TAG_PREFIX = 'wirescale-';
const TAG_FORMAT = new RegExp(`comment "?(${TAG_PREFIX}[0-9a-f]{8})\\b`);

export function acceptsAt(hook: Hook, accepts: readonly Accept[]): Accept[] {
  return accepts.filter(({ kind }) => (kind === 'input' || kind === 'port') === (hook === 'input'));
}

/** The rule's comment. It tells the rule from others without parsing how each program prints it. */
export function tagFor(accept: Accept): string {
  return `${TAG_PREFIX}${createHash('sha256').update(JSON.stringify(accept)).digest('hex').slice(0, 8)}`;
}

export interface Edit {
  readonly remove: readonly string[];
  readonly insert: readonly Accept[];
  /** The new rules go just ahead of this one, or first if it is undefined. */
  readonly before: string | undefined;
}

/** Given a chain's rules: those of ours to delete, and the accepts to add. */
export function editChain(rules: readonly string[], wanted: readonly Accept[]): Edit {
  // Tailscale puts its jump first whenever it starts, and ours belong ahead of its drops.
  const tailscaleAt = rules.findIndex((rule) => /(-j|jump) ts-(input|forward)\b/.test(rule));
  const missing = new Map(wanted.map((accept) => [tagFor(accept), accept]));
  const remove = rules.filter((rule, index) => {
    const tag = TAG_FORMAT.exec(rule)?.[1];
    return tag !== undefined && ((tailscaleAt >= 0 && index > tailscaleAt) || !missing.delete(tag));
  });
  return { remove, insert: [...missing.values()], before: rules[tailscaleAt] };
}
