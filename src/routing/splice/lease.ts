// The lease keeps the gate open. Only a fresh reading of the ACLs renews it, so a hung daemon leaves no old ACLs in force.

import { baseChain, type Declaration, dynamicSet, HOOK_PRIORITY } from '../nft.ts';
import { CONTROL_PORT } from '../numbers.ts';

/** A host on which policy reads are slow gets a longer lease, up to this many times the usual one. */
export const LEASE_FACTORS = [1, 2, 4] as const;
const UDP_HEADER_BYTES = 8;

/** The lease is an element with a timeout. Every packet has this same key, so one packet renews it for all tunnels. */
const LEASE_KEY = 'meta mark & 0';
export const HAS_LAPSED = `${LEASE_KEY} != @lease`;

/**
 * The daemon renews the lease with a datagram to itself, which costs far less than running nft. The datagram's length,
 * 1, 2 or 4 bytes, says how many times the usual lease to give.
 */
export function leaseRules(leaseSeconds: number): Declaration[] {
  const renewals = LEASE_FACTORS.map(
    (factor) =>
      `udp dport ${CONTROL_PORT} udp length ${UDP_HEADER_BYTES + factor} meta skuid 0 ` +
      `update @lease { ${LEASE_KEY} } update @lease { ${LEASE_KEY} timeout ${factor * leaseSeconds}s } drop`,
  );
  return [
    // An element keeps the timeout that it was made with, and a saved ruleset does not load if it expires later than that.
    // So it is made with the set's, which is longer than any lease, and then shortened.
    dynamicSet('lease', 'type mark', '1m', 8),
    baseChain('renew_lease', { hook: 'output', priority: HOOK_PRIORITY.first }, 'oif != lo accept', renewals),
  ];
}
