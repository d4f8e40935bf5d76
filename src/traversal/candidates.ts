import {
  contains,
  type Endpoint,
  familyOf,
  formatEndpoint,
  isPrivate,
  isTailnetAddress,
  isUnicast,
} from '../common/address.ts';
import type { LocalAddress } from '../host/queries.ts';
import { MAX_CANDIDATES } from '../protocol/limits.ts';
import type { NatKind, PathKind } from '../protocol/messages.ts';

export interface Candidate extends Endpoint {
  readonly kind: PathKind;
  /** It is the Endpoint of our own peer file, which beats whatever the peer offers. */
  readonly isConfigured?: boolean;
}

/** The addresses at which a socket might be reached. `reflexive` are those that STUN servers saw. */
export interface SocketAddresses {
  readonly port: number;
  /** Root chose the port, so the router may well forward it. */
  readonly isFixed: boolean;
  readonly local: readonly LocalAddress[];
  readonly reflexive: readonly Endpoint[];
  readonly mapped?: Endpoint;
}

export function classifyNat({ port, local, reflexive }: SocketAddresses): NatKind {
  const [first] = reflexive;
  if (!first) return 'unknown';
  if (new Set(reflexive.map(formatEndpoint)).size > 1) return 'hard';
  if (local.some(({ address }) => address === first.address)) return 'none';
  return reflexive.length > 1 || first.port === port ? 'easy' : 'unsure';
}

/** Where the peer might reach our socket. Public addresses go first, so that many bridges cannot crowd them out. */
export function ownCandidates({ port, isFixed, local, reflexive, mapped }: SocketAddresses): Candidate[] {
  const direct = local.filter(({ exposed }) => exposed).map(({ address }) => address);
  const onLink = (address: string): PathKind =>
    isPrivate(address) ? 'lan' : familyOf(address) === 6 ? 'ipv6' : 'punch';
  return probeableOnce([
    ...(isFixed ? reflexive.map(({ address }): Candidate => ({ address, port, kind: 'fixed' })) : []),
    ...(mapped ? [{ ...mapped, kind: 'mapped' } as const] : []),
    ...reflexive.map((endpoint): Candidate => ({ ...endpoint, kind: 'punch' })),
    ...direct
      .sort((a, b) => Number(isPrivate(a)) - Number(isPrivate(b)))
      .map((address) => ({ address, port, kind: onLink(address) })),
  ]);
}

/** Those of a peer's candidates that we are willing to send packets to. */
export function probeTargets(candidates: readonly Candidate[], local: readonly LocalAddress[]): Candidate[] {
  const isHere = (target: string): boolean =>
    local.some(
      ({ address, containerNetwork }) => address === target || (containerNetwork && contains(containerNetwork, target)),
    );
  const hasIpv6 = local.some(({ address }) => familyOf(address) === 6 && isProbeable(address));
  return probeableOnce(candidates.filter(({ address }) => !isHere(address) && (hasIpv6 || familyOf(address) === 4)));
}

/** The peer's public IPv4 endpoint. A hard-NAT punch sends its many packets to this address alone. */
export function publicAddressOf(candidates: readonly Candidate[]): Endpoint | undefined {
  return candidates.find(
    ({ kind, address, isConfigured }) =>
      ['punch', 'fixed'].includes(kind) && !isConfigured && familyOf(address) === 4 && !isPrivate(address),
  );
}

export function isProbeable(address: string): boolean {
  return isUnicast(address) && !isTailnetAddress(address);
}

function probeableOnce(candidates: readonly Candidate[]): Candidate[] {
  const names = candidates.map(formatEndpoint);
  return candidates
    .filter((candidate, index) => isProbeable(candidate.address) && names.indexOf(formatEndpoint(candidate)) === index)
    .slice(0, MAX_CANDIDATES);
}
