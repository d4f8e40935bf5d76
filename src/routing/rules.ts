// The ip rules that lead traffic into tunnels. docs/routing.md lists them by priority.
import { bitsIn, covers, familyOf, lengthOf } from '../common/address.ts';
import type { HostSnapshot, Route, Rule } from './model.ts';
import { PRIORITY, TABLE } from './numbers.ts';

/**
 * A host with a VRF moves the rule for the local table behind ours. Then a route of ours that covers one of the host's
 * own addresses would take the packets for that address, unless the local table is asked first.
 */
export function localTableRules({ destination }: Route, { foreignRules }: HostSnapshot): Rule[] {
  const family = familyOf(destination);
  const isMoved = foreignRules.some(
    ({ action, ...rule }) =>
      rule.family === family &&
      rule.priority > PRIORITY.local &&
      action.kind === 'lookup' &&
      action.table === TABLE.local,
  );
  const to = lengthOf(destination) > 0 ? destination : undefined;
  return isMoved ? [{ family, priority: PRIORITY.local, to, action: { kind: 'lookup', table: TABLE.local } }] : [];
}

/**
 * Longest-prefix match across three tables. Each prefix length in use gets three rules, longest first, which look for
 * a route at least that long in Tailscale's table, then in main, then in ours. So the routes of the tailnet and the LAN
 * beat a wider route of ours, even if they appear while the daemon is down, and ours beat any default route.
 */
export function longestPrefixRules({ destination }: Route, { mainRoutes }: HostSnapshot): Rule[] {
  const family = familyOf(destination);
  const shortestPrefix = lengthOf(destination);
  const priority = PRIORITY.longestPrefix + 1 + 3 * (bitsIn(family) - shortestPrefix);
  const lookup = (table: number): Rule['action'] => ({ kind: 'lookup', table, shortestPrefix });
  // A lookup that finds a blackhole is final, however short its prefix. So under one, look up only main's narrower routes.
  const isUnderBlackhole = mainRoutes.some((route) => route.refuses && covers(route.destination, destination));
  const inMain = isUnderBlackhole
    ? mainRoutes.map((route) => route.destination).filter((network) => covers(destination, network))
    : [destination];
  const enter = { kind: 'goto', priority: PRIORITY.longestPrefix } as const;
  return [
    { family, priority: PRIORITY.toLongestPrefix, to: destination, action: enter },
    { family, priority: PRIORITY.longestPrefix, action: { kind: 'nop' } },
    { family, priority, action: lookup(TABLE.tailscale) },
    // Without `to`, this would let main overrule the host's later rules for traffic that is not ours.
    ...inMain.map((to) => ({ family, priority: priority + 1, to, action: lookup(TABLE.main) })),
    { family, priority: priority + 2, action: lookup(TABLE.tunnels) },
  ];
}
