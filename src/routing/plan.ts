import { bitsIn, type Cidr, familyOf, isSingleAddress, lengthOf, networkOf } from '../common/address.ts';
import type { Table } from '../config/values.ts';
import { GUARD_RULESET } from './guard.ts';
import { formatRule, type Route, type Rule, type WantedState } from './model.ts';
import { OUTER_MARK, PRIORITY, TABLE } from './numbers.ts';

export interface TunnelRouting {
  readonly interface: string;
  readonly addresses: readonly Cidr[];
  readonly allowedIps: readonly Cidr[];
  readonly table: Table;
}

export interface PlanInput {
  readonly links: readonly string[];
  /** Those of the links that are ready for traffic, oldest first. */
  readonly routed: readonly TunnelRouting[];
  /** The UDP ports of tunnels and of punches under way. */
  readonly ports: readonly number[];
}

export function planHost({ links, routed, ports }: PlanInput): WantedState {
  // Tunnels may share their addresses' subnet. As in the kernel, the first has it, unless another routes it by name.
  const routes = unique(
    [...routed.flatMap(allowedRoutes), ...routed.flatMap(subnetRoutes)],
    ({ table, destination }) => `${table} ${destination}`,
  );
  const inOurTable = routes.filter(({ table }) => table === TABLE.tunnels);
  return {
    links,
    addresses: routed.flatMap((tunnel) => tunnel.addresses.map((address) => ({ device: tunnel.interface, address }))),
    routes,
    rules: unique([...bypassRules(ports), ...inOurTable.flatMap(ladderRules)], formatRule),
    firewall: GUARD_RULESET,
  };
}

export function allowedRoutes({ interface: device, allowedIps, table }: TunnelRouting): Route[] {
  if (table === 'off') return [];
  return allowedIps.map((destination) => ({ destination, device, table: table === 'auto' ? TABLE.tunnels : table }));
}

/** The kernel would put these in main, where Tailscale's own packets would find the tunnel. */
export function subnetRoutes({ interface: device, addresses }: TunnelRouting): Route[] {
  return addresses
    .filter((address) => !isSingleAddress(address))
    .map((address) => ({ destination: networkOf(address), device, table: TABLE.tunnels }));
}

/**
 * Probes and encrypted packets jump over Tailscale's table and ours, and then meet the host's own
 * rules as usual. Ports match where marks cannot: on Node's sockets, and in the reverse-path check.
 */
function bypassRules(ports: readonly number[]): Rule[] {
  if (ports.length === 0) return [];
  const jump = { family: 4, priority: PRIORITY.bypass, action: { kind: 'goto', priority: PRIORITY.end } } as const;
  return [
    { ...jump, mark: OUTER_MARK },
    ...ports.map((sourcePort): Rule => ({ ...jump, fromHost: true, protocol: 'udp', sourcePort })),
    // The reverse-path check looks at ports only while some rule without "iif lo" names a protocol.
    { family: 4, priority: PRIORITY.end, protocol: 'udp', action: { kind: 'nop' } },
  ];
}

/**
 * Longest-prefix match across three tables. Each prefix length has a rung, longest first, that takes
 * a route at least that long from Tailscale, then main, then us. So the tailnet and the LAN beat a
 * wide route of ours, even ones that appear while the daemon is down, and ours beat any default route.
 */
function ladderRules({ destination }: Route): Rule[] {
  const family = familyOf(destination);
  const shortestPrefix = lengthOf(destination);
  const rung = PRIORITY.ladder + 1 + 3 * (bitsIn(family) - shortestPrefix);
  const lookup = (table: number): Rule['action'] => ({ kind: 'lookup', table, shortestPrefix });
  return [
    { family, priority: PRIORITY.enterLadder, to: destination, action: { kind: 'goto', priority: PRIORITY.ladder } },
    { family, priority: PRIORITY.ladder, action: { kind: 'nop' } },
    { family, priority: rung, action: lookup(TABLE.tailscale) },
    // Without `to`, this would let main overrule the host's later rules for traffic that is not ours.
    { family, priority: rung + 1, to: destination, action: lookup(TABLE.main) },
    { family, priority: rung + 2, action: lookup(TABLE.tunnels) },
  ];
}

function unique<T>(items: readonly T[], keyOf: (item: T) => string): T[] {
  const seen = new Set<string>();
  return items.filter((item) => !seen.has(keyOf(item)) && seen.add(keyOf(item)));
}
