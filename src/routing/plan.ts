// Works out the whole wanted state of the host: what every tunnel needs, and what the features add to that.

import { familyOf, ofFamily } from '../common/address.ts';
import { rangesOf } from '../common/ports.ts';
import { guardChains, probeMarkChains, tailscaledRepliesChain } from './guard.ts';
import type { HostSnapshot, Splice, WantedState } from './model.ts';
import { formatRule } from './model.ts';
import type { Declaration } from './nft.ts';
import { isOwnTable, SYSCTL, TABLE } from './numbers.ts';
import { type OwnPort, ownPacketRules } from './own-packets.ts';
import { localTableRules, longestPrefixRules } from './rules.ts';
import { stableSourceChains } from './stable-source.ts';
import type { TunnelRouting } from './tunnel-routes.ts';
import { allowedRoutes, subnetRoutes } from './tunnel-routes.ts';
import { type Uplinks, uplinkRoutes } from './uplinks.ts';

export interface PlanInput {
  /** The links of all tunnels. */
  readonly links: readonly string[];
  /** The tunnels that are ready for traffic, oldest first. */
  readonly routed: readonly TunnelRouting[];
  /** The UDP ports of tunnels and of punches under way. */
  readonly ports: readonly OwnPort[];
  readonly uplinks: Uplinks;
}

/** What one feature wants on the host. */
export interface FeaturePlan extends Partial<Pick<WantedState, 'links' | 'routes' | 'rules' | 'accepts' | 'sysctls'>> {
  /** Tunnels' links that must be kept down. */
  readonly linksDown?: readonly string[];
  /** Sets and chains for our nftables table of each family. */
  readonly inet?: readonly Declaration[];
  readonly netdev?: readonly Declaration[];
  readonly splice?: Splice;
}

export function planHost(input: PlanInput, snapshot: HostSnapshot, features: readonly FeaturePlan[]): WantedState {
  const { routed } = input;
  const forTraffic = [planTunnels(input, snapshot), ...features];
  const plans = [planBypass(input, snapshot, forTraffic), ...forTraffic];
  const all = <T>(part: (plan: FeaturePlan) => Iterable<T> | undefined): T[] =>
    plans.flatMap((plan) => [...(part(plan) ?? [])]);
  const linksDown = all((plan) => plan.linksDown);
  const { families } = snapshot;
  return {
    links: all((plan) => plan.links),
    linkIsUp: new Map(routed.map((tunnel) => [tunnel.interface, !linksDown.includes(tunnel.interface)])),
    addresses: routed.flatMap((tunnel) => tunnel.addresses.map((address) => ({ device: tunnel.interface, address }))),
    routes: all((plan) => plan.routes).filter(({ destination }) => families.includes(familyOf(destination))),
    rules: unique(
      all((plan) => plan.rules),
      formatRule,
    ).filter(({ family }) => families.includes(family)),
    firewall: { inet: all((plan) => plan.inet), netdev: all((plan) => plan.netdev) },
    splice: plans.find(({ splice }) => splice)?.splice ?? null,
    accepts: merged(all((plan) => plan.accepts)),
    sysctls: merged(all((plan) => plan.sysctls)),
  };
}

/** What keeps our own packets, and those for the host's own addresses, out of the routes of the other plans. */
function planBypass({ ports, uplinks }: PlanInput, snapshot: HostSnapshot, plans: readonly FeaturePlan[]): FeaturePlan {
  if (ports.length === 0 && !plans.some(({ rules }) => rules?.length)) return {};
  const ownRoutes = plans.flatMap(({ routes = [] }) => routes.filter(({ table }) => isOwnTable(table)));
  return {
    routes: uplinks.length > 0 ? uplinkRoutes(uplinks, snapshot.hostRoutes) : [],
    rules: [
      ...snapshot.families.flatMap((family) => ownPacketRules(family, ports, uplinks, snapshot)),
      ...ownRoutes.flatMap((route) => localTableRules(route, snapshot)),
    ],
  };
}

function planTunnels({ links, routed, ports }: PlanInput, snapshot: HostSnapshot): FeaturePlan {
  // Where tunnels have addresses in the same subnet, the first gets its route, unless another lists it in AllowedIPs.
  const routes = unique(
    [...routed.flatMap(allowedRoutes), ...routed.flatMap(subnetRoutes)],
    ({ table, destination }) => `${table} ${destination}`,
  );
  const inOwnTable = routes.filter(({ table }) => table === TABLE.tunnels);
  const networks = inOwnTable.map(({ destination }) => destination);
  const strictlyChecked = snapshot.hasStrictRpFilter ? ofFamily(4, networks) : [];
  return {
    links,
    routes,
    rules: inOwnTable.flatMap((route) => longestPrefixRules(route, snapshot)),
    inet: [
      ...guardChains(
        snapshot,
        routed.some(({ isTransparent }) => !isTransparent),
      ),
      ...(strictlyChecked.length > 0 ? [tailscaledRepliesChain(strictlyChecked)] : []),
      ...probeMarkChains(ports),
      ...stableSourceChains(snapshot, rangesOf(ports.map(({ port }) => port))),
    ],
    sysctls: new Map(strictlyChecked.length > 0 ? [[SYSCTL.srcValidMark, [snapshot.tailscaleLink]]] : []),
  };
}

function merged<T>(entries: readonly (readonly [string, readonly T[]])[]): Map<string, T[]> {
  const map = new Map<string, T[]>();
  for (const [key, items] of entries) map.set(key, [...(map.get(key) ?? []), ...items]);
  return map;
}

function unique<T>(items: readonly T[], keyOf: (item: T) => string): T[] {
  const seen = new Set<string>();
  return items.filter((item) => !seen.has(keyOf(item)) && seen.add(keyOf(item)));
}
