// What each round of a punch tries. Both hosts work it out from the same facts, so they need not discuss it.
import type { NatKind, PathKind } from '../protocol/messages.ts';

/**
 * A primer must pass our own NAT and die before the peer's. How deep ours is cannot be known,
 * so each round guesses anew: a home router, two routers in a row, a carrier's NAT.
 */
export const PRIMER_TTLS = [2, 3, 6] as const;

/** What each host tells the other at the start of a round. */
export interface RoundSide {
  readonly nat: NatKind;
  /** Whether the host is willing to open many sockets, and whether to probe many ports. */
  readonly mayOpenMany: boolean;
  readonly mayProbeMany: boolean;
  readonly candidates: readonly { readonly kind: PathKind }[];
}

/** The side that opens many sockets in this round while the other probes random ports, if either does. */
export function sideWithManySockets(
  round: number,
  leader: RoundSide,
  follower: RoundSide,
): 'leader' | 'follower' | undefined {
  const fits = (side: RoundSide, other: RoundSide): boolean => {
    if (!side.mayOpenMany || !other.mayProbeMany || other.nat === 'hard' || other.nat === 'unknown') return false;
    if (side.nat !== 'hard' && side.nat !== 'unsure') return false;
    // Leave the first round to the ordinary probes, if they have a fair chance.
    const hasBetterHope = side.nat === 'unsure' || other.nat === 'none' || hasShortcut(side, other);
    return round > 0 || !hasBetterHope;
  };
  const sides: ('leader' | 'follower')[] = [];
  if (fits(leader, follower)) sides.push('leader');
  if (fits(follower, leader)) sides.push('follower');
  return sides[round % sides.length];
}

/** True once more rounds cannot help. The second round is the first that waits for a port mapping. */
export function isHopeless(round: number, ours: RoundSide, theirs: RoundSide): boolean {
  return round > 0 && ours.nat === 'hard' && theirs.nat === 'hard' && !hasShortcut(ours, theirs);
}

function hasShortcut(...sides: readonly RoundSide[]): boolean {
  const offers = (side: RoundSide, kinds: readonly PathKind[]): boolean =>
    side.candidates.some(({ kind }) => kinds.includes(kind));
  return sides.some((side) => offers(side, ['mapped', 'fixed'])) || sides.every((side) => offers(side, ['ipv6']));
}
