// The kernel counts the bytes that cross Tailscale's link, for each address at the far end. A transparent tunnel's
// traffic crosses that link too. The daemons' own connections and probes are left out.

import { FAMILIES, type Family } from '../common/address.ts';
import { baseChain, type Declaration, dynamicSet, HOOK_PRIORITY, IP, quoted } from './nft.ts';
import { CONTROL_PORT } from './numbers.ts';

export const DIRECTIONS = ['received', 'sent'] as const;
export type Direction = (typeof DIRECTIONS)[number];

/** An address is forgotten this long after its last packet. */
export const COUNTERS_LAST_MS = 15_000;
/** Only an exit node's traffic comes near this many. When a set is full, a new address is counted once another expires. */
const MAX_ADDRESSES = 4096;

const PLACES = {
  received: { hook: 'prerouting', priority: HOOK_PRIORITY.first + 1, link: 'iifname', far: 'saddr' },
  sent: { hook: 'postrouting', priority: HOOK_PRIORITY.last - 1, link: 'oifname', far: 'daddr' },
} as const;

export function counterSet(direction: Direction, family: Family): string {
  return `bytes_${direction}${family}`;
}

export function trafficRules(tailscaleLink: string): Declaration[] {
  const timeout = `${COUNTERS_LAST_MS / 1000}s`;
  return DIRECTIONS.flatMap((direction) => {
    const { hook, priority, link, far } = PLACES[direction];
    return [
      ...FAMILIES.map((family) =>
        dynamicSet(counterSet(direction, family), `type ipv${family}_addr`, timeout, MAX_ADDRESSES),
      ),
      baseChain(
        `count_${direction}`,
        { hook, priority },
        `${link} != ${quoted(tailscaleLink)} accept`,
        ['sport', 'dport'].map((side) => `th ${side} ${CONTROL_PORT} meta l4proto { tcp, udp } accept`),
        FAMILIES.map((family) => `update @${counterSet(direction, family)} { ${IP[family]} ${far} counter }`),
      ),
    ];
  });
}
