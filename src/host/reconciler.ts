import { coalesce } from '../common/async.ts';
import { hostFailure, type WirescaleError } from '../common/errors.ts';
import { type Log, orLog } from '../common/report.ts';
import type { HostSnapshot, Route, WantedState } from '../routing/model.ts';
import { formatDeviceAddress, formatRoute, formatRule, NOTHING } from '../routing/model.ts';
import { isOwnTable, LINK_GROUP, ROUTE_PROTOCOL, usesOtherLinks } from '../routing/numbers.ts';
import { type Change, change, compare, usersOf } from './change.ts';
import type { Accepts } from './firewall/accepts.ts';
import type { LoadTables } from './firewall/own-tables.ts';
import { addAddress } from './netlink/addresses.ts';
import { changeLink, type Link, listLinks } from './netlink/links.ts';
import { addRoute, deleteRoute } from './netlink/routes.ts';
import { addRule, deleteRule } from './netlink/rules.ts';
import type { Netlink } from './netlink/socket.ts';
import type { RoutingWatch } from './routing-watch.ts';
import { findTailscaleLink, type KernelState, readKernelState, snapshotOf } from './snapshot.ts';
import { hopChanges, inboundChanges, nextGateChanges } from './splice/inbound.ts';
import { outboundChanges } from './splice/outbound.ts';
import type { Sysctls } from './sysctls.ts';
import type { WireGuard } from './wireguard/backends.ts';

const MAX_PASSES = 5;

export interface Failure {
  /** The interfaces of the tunnels that it concerns; none if it concerns the whole host. */
  readonly devices: readonly string[];
  readonly error: WirescaleError;
}

/** The first failure that concerns the whole host, or that tunnel. */
export function failureFor(failures: readonly Failure[], device?: string): WirescaleError | undefined {
  return failures.find(({ devices }) => devices.length === 0 || devices.some((each) => each === device))?.error;
}

/** Brings the host in line with the wanted state. One change that fails does not stop the others. */
export type Reconcile = () => Promise<Failure[]>;

interface Dependencies {
  readonly wanted: (snapshot: HostSnapshot) => WantedState;
  readonly ownAddresses: () => readonly string[];
  readonly route: Netlink;
  readonly routing: RoutingWatch;
  readonly wireguard: WireGuard;
  readonly loadTables: LoadTables;
  readonly accepts: Accepts;
  readonly sysctls: Sysctls;
  readonly log: Log;
}

export function createReconciler(dependencies: Dependencies): Reconcile {
  const { route, routing, loadTables, ownAddresses, log } = dependencies;

  async function look(): Promise<{ kernel: KernelState; wanted: WantedState }> {
    const kernel = await readKernelState(route, routing);
    // A link is wanted before it is made. So if we plan after reading the kernel, a link that is not wanted is stale.
    return { kernel, wanted: dependencies.wanted(snapshotOf(kernel, ownAddresses())) };
  }

  async function make(changes: readonly Change[]): Promise<Failure[]> {
    const failures: Failure[] = [];
    for (const { description, devices, apply } of changes) {
      try {
        if ((await apply()) !== false) log.debug(`host: ${description}`);
      } catch (error) {
        failures.push({ devices, error: hostFailure(description, error) });
      }
    }
    return failures;
  }

  /** One run of nft usually does for both tables. If it fails, a run for each shows which is at fault. */
  function loadFirewall({ inet, netdev }: WantedState['firewall']): Promise<boolean> {
    return loadTables({ inet, netdev }).catch((error: unknown) => {
      if (netdev.length === 0) throw error;
      orLog(log, 'load both nftables tables at once')(error);
      return loadTables({ inet });
    });
  }

  async function pass(): Promise<{ failures: Failure[]; links: readonly Link[] }> {
    const first = await look();
    const forHop = hopChanges(route, first.kernel.links, first.wanted.splice);
    const failures = await make(forHop);
    // Our nftables rules name the hop link by its index, so they can be planned only once it exists.
    const { kernel, wanted } = forHop.length > 0 ? await look() : first;
    const { firewall, splice } = wanted;
    const view = { ...kernel, tailscale: findTailscaleLink(kernel, ownAddresses()) };
    const load = change('load the nftables rules', () => loadFirewall(firewall));
    failures.push(...(await make([...nextGateChanges(route, view, splice), load])));
    // Nothing is let in, or forwarded, unless the table that guards it is in force.
    const isGuarded = failureFor(failures) === undefined;
    const netdev = isGuarded ? firewall.netdev : [];
    const others = await make([
      change("load the gate's rules", () => loadTables({ netdev }), ...usersOf(splice)),
      ...inboundChanges(route, view, splice),
      ...outboundChanges(route, view, isGuarded ? splice : null),
      ...firewallAndSysctlChanges(dependencies, isGuarded ? wanted : NOTHING),
      ...linkChanges(route, kernel, wanted, isGuarded),
      ...routingChanges(dependencies, kernel, wanted),
    ]);
    return { failures: [...failures, ...others], links: kernel.links.filter(({ group }) => group === LINK_GROUP) };
  }

  // A tunnel's link can be deleted in the middle of a pass. Its routes and qdisc go with it, and the shared tc block goes
  // with the last one, so changes fail in many ways. Rather than guess from the errno, look again: a real fault recurs.
  return coalesce(async () => {
    for (let passes = 1; ; passes++) {
      const { failures, links } = await pass();
      if (failures.length === 0 || passes === MAX_PASSES) return failures;
      const [gone] = compare(links, await listLinks(route), ({ index }) => String(index)).stale;
      if (!gone) return failures;
      for (const { error } of failures) log.debug(`host: trying again, since ${gone.name} has gone. ${error.message}`);
    }
  });
}

function firewallAndSysctlChanges({ accepts, sysctls }: Dependencies, wanted: WantedState): Change[] {
  const allAccepts = [...wanted.accepts.values()].flat();
  return [
    change("edit the host's firewall", () => accepts.ensure(allAccepts), ...wanted.accepts.keys()),
    change('put a sysctl back', () => sysctls.restoreAllBut([...wanted.sysctls.keys()])),
    ...[...wanted.sysctls].map(([name, devices]) => change('set a sysctl', () => sysctls.turnOn(name), ...devices)),
  ];
}

function linkChanges(route: Netlink, { links }: KernelState, { linkIsUp }: WantedState, mayRaise: boolean): Change[] {
  return links
    .filter(({ group, name, up }) => group === LINK_GROUP && linkIsUp.get(name) === !up && (up || mayRaise))
    .map(({ name, up }) =>
      change(`set link ${name} ${up ? 'down' : 'up'}`, () => changeLink(route, name, { up: !up }), name),
    );
}

function routingChanges({ route, wireguard }: Dependencies, kernel: KernelState, wanted: WantedState): Change[] {
  const { links, addresses, ownRoutes, rules } = kernel;
  const ours = links.filter(({ group }) => group === LINK_GROUP);
  const names = new Map(links.map(({ index, name }) => [index, name]));
  // Another program's link may have the name of a tunnel that has gone, so only some tables may use such a link.
  const indexesOf = (some: readonly Link[]) =>
    new Map([['', 0], ...some.map(({ name, index }) => [name, index] as const)]);
  const ownIndexes = indexesOf(ours);
  const allIndexes = indexesOf(links);
  const named = <T extends { linkIndex: number }>(item: T): T & { device: string } => ({
    ...item,
    device: names.get(item.linkIndex) ?? '',
  });
  const placed = <T extends { device: string; table?: number }>(items: readonly T[]): (T & { linkIndex: number })[] =>
    items.flatMap((item) => {
      const linkIndex = (usesOtherLinks(item.table ?? 0) ? allIndexes : ownIndexes).get(item.device);
      return linkIndex === undefined ? [] : [{ ...item, linkIndex }];
    });

  const ownRules = rules.filter(({ origin }) => origin === ROUTE_PROTOCOL);
  // Hooks may add addresses of their own, so none is ever stale; they go with their link.
  const addressDiff = compare(addresses.map(named), placed(wanted.addresses), formatDeviceAddress);
  const routeDiff = compare(ownRoutes.map(named), placed(wanted.routes), formatRoute);
  const ruleDiff = compare(ownRules, wanted.rules, formatRule);
  // In a table of our own, adding a route has replaced its predecessor. IPv6 would take a deletion to mean the new one.
  const placeOf = ({ table, destination, device }: Route): string => `${table} ${destination} ${device}`;
  const replaced = new Set(routeDiff.missing.filter(({ table }) => isOwnTable(table)).map(placeOf));
  const staleRoutes = (inOwnTable: boolean): Change[] =>
    routeDiff.stale
      .filter((entry) => isOwnTable(entry.table) === inOwnTable && !replaced.has(placeOf(entry)))
      .map((entry) => change(`delete ${formatRoute(entry)}`, () => deleteRoute(route, entry), entry.device));

  // Add a `goto` rule after its target, and add routes last. Remove them in the opposite order.
  const missingRules = ruleDiff.missing.toSorted((a, b) => b.priority - a.priority);
  return [
    ...staleRoutes(false),
    ...missingRules.map((rule) => change(`add ${formatRule(rule)}`, () => addRule(route, rule, ROUTE_PROTOCOL))),
    ...addressDiff.missing.map((entry) =>
      change(`add ${formatDeviceAddress(entry)}`, () => addAddress(route, entry), entry.device),
    ),
    ...routeDiff.missing.map((entry) =>
      change(`add ${formatRoute(entry)}`, () => addRoute(route, { ...entry, protocol: ROUTE_PROTOCOL }), entry.device),
    ),
    ...staleRoutes(true),
    ...ours
      .filter(({ name }) => !wanted.links.includes(name))
      .map(({ name }) => change(`delete link ${name}`, () => wireguard.remove(name), name)),
    ...ruleDiff.stale.map((rule) => change(`delete ${formatRule(rule)}`, () => deleteRule(route, rule))),
  ];
}
