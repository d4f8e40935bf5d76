import { type Endpoint, familyOf, formatEndpoint, isTailnetAddress, isUnicast } from '../common/address.ts';
import type { LocalAddress } from '../host/survey.ts';

export const MAX_CANDIDATES = 16;

/** How an address was found, best first. */
export const PATH_KINDS = ['fixed', 'lan', 'punch'] as const;
export type PathKind = (typeof PATH_KINDS)[number];

export interface Candidate extends Endpoint {
  readonly kind: PathKind;
}

/** An easy NAT gives a socket one public port for all destinations; a hard one, a new port for each. */
export const NAT_KINDS = ['none', 'easy', 'hard', 'unknown'] as const;
export type NatKind = (typeof NAT_KINDS)[number];

export function classifyNat(reflections: readonly Endpoint[], local: readonly LocalAddress[]): NatKind {
  const [first] = reflections;
  if (!first) return 'unknown';
  if (new Set(reflections.map(formatEndpoint)).size > 1) return 'hard';
  return local.some(({ address }) => address === first.address) ? 'none' : 'easy';
}

/** Where the peer might reach our socket. Public addresses go first, so that many bridges cannot crowd them out. */
export function ownCandidates(
  port: number,
  reflections: readonly Endpoint[],
  local: readonly LocalAddress[],
): Candidate[] {
  return sensible([
    ...reflections.map((endpoint): Candidate => ({ ...endpoint, kind: 'punch' })),
    ...local.filter(({ exposed }) => exposed).map(({ address }): Candidate => ({ address, port, kind: 'lan' })),
  ]);
}

/** Those of a peer's candidates that we are willing to send packets to. */
export function probeTargets(candidates: readonly Candidate[], local: readonly LocalAddress[]): Candidate[] {
  const ours = new Set(local.map(({ address }) => address));
  return sensible(candidates.filter(({ address }) => !ours.has(address)));
}

export function isProbeable(address: string): boolean {
  return familyOf(address) === 4 && isUnicast(address) && !isTailnetAddress(address);
}

function sensible(candidates: readonly Candidate[]): Candidate[] {
  const names = candidates.map(formatEndpoint);
  return candidates
    .filter((candidate, index) => isProbeable(candidate.address) && names.indexOf(formatEndpoint(candidate)) === index)
    .slice(0, MAX_CANDIDATES);
}
