// The ip rules that every tunnel needs. docs/routing.md lists them by priority.
import { bitsIn, covers, FAMILIES, familyOf, lengthOf } from '../common/address.ts';
import type { PortRange } from '../common/ports.ts';
import type { HostSnapshot, Route, Rule } from './model.ts';
import { EXIT_OUTER_MARK, OUTER_MARK, PRIORITY, TABLE } from './numbers.ts';

/**
 * Probes and encrypted packets jump over Tailscale's table and ours, and then meet the host's own
 * rules as usual. Ports match where our marks do not: under a file's FwMark, and in the reverse-path check.
 */
export function bypassRules(ports: readonly PortRange[]): Rule[] {
  return FAMILIES.flatMap((family): Rule[] => {
    const jump = { family, priority: PRIORITY.bypass, action: { kind: 'goto', priority: PRIORITY.end } } as const;
    return [
      ...[OUTER_MARK, EXIT_OUTER_MARK].map((value): Rule => ({ ...jump, mark: { value, mask: 0xffff_ffff } })),
      ...ports.map((sourcePorts): Rule => ({ ...jump, fromHost: true, protocol: 'udp', sourcePorts })),
      // The reverse-path check looks at ports only while some rule without "iif lo" names a protocol.
      { family, priority: PRIORITY.end, protocol: 'udp', action: { kind: 'nop' } },
    ];
  });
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
