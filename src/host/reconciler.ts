import { coalesce } from '../common/async.ts';
import { hostFailure, ignoring, type WirescaleError } from '../common/errors.ts';
import type { Log } from '../common/report.ts';
import {
  formatDeviceAddress,
  formatRoute,
  formatRule,
  type HostSnapshot,
  NOTHING,
  type WantedState,
} from '../routing/model.ts';
import { LINK_GROUP, OWN_TABLES, ROUTE_PROTOCOL } from '../routing/numbers.ts';
import { type Change, change, compare } from './change.ts';
import type { Accepts } from './firewall/accepts.ts';
import type { LoadTables } from './firewall/own-tables.ts';
import { addAddress } from './netlink/addresses.ts';
import { changeLink } from './netlink/links.ts';
import { addRoute, deleteRoute } from './netlink/routes.ts';
import { addRule, deleteRule } from './netlink/rules.ts';
import type { Netlink } from './netlink/socket.ts';
import type { RoutingWatch } from './routing-watch.ts';
import { findTailscaleLink, type KernelState, readKernelState, snapshotOf } from './snapshot.ts';
import { hopChanges, inboundChanges } from './splice/inbound.ts';
import { outboundChanges } from './splice/outbound.ts';
import type { Sysctls } from './sysctls.ts';
import type { WireGuard } from './wireguard/backends.ts';

export interface Failure {
  /** The interfaces of the tunnels that it concerns; none if it concerns the whole host. */
  readonly devices: readonly string[];
  readonly error: WirescaleError;
}

/** The first failure that concerns the whole host, or that tunnel. */
export function failureFor(failures: readonly Failure[], device?: string): WirescaleError | undefined {
  return failures.find(({ devices }) => devices.length === 0 || devices.some((each) => each === device))?.error;
}

/** Brings the host in line with the wanted state. One change that fails does not hold up the others. */
export type Reconcile = () => Promise<Failure[]>;

interface Dependencies {
  readonly wanted: (snapshot: HostSnapshot) => WantedState;
  readonly ownAddresses: () => readonly string[];
  readonly route: Netlink;
  readonly routing: Pick<RoutingWatch, 'ownRoutes' | 'mainRoutes'>;
  readonly wireguard: WireGuard;
  readonly loadTables: LoadTables;
  readonly accepts: Accepts;
  readonly sysctls: Sysctls;
  readonly log: Log;
}

export function createReconciler(dependencies: Dependencies): Reconcile {
  const { route, routing, loadTables, ownAddresses, log } = dependencies;

  async function look(): Promise<[KernelState, WantedState]> {
    const kernel = await readKernelState(route, routing);
    // Plan after reading the kernel. A link is wanted before it is made, so one that exists and is not wanted is surely
    // stale.
    return [kernel, dependencies.wanted(snapshotOf(kernel, ownAddresses()))];
  }

  return coalesce(async () => {
    const failures: Failure[] = [];
    async function make(changes: readonly Change[]): Promise<void> {
      for (const { description, devices, apply } of changes) {
        try {
          if ((await apply()) !== false) log.debug(`host: ${description}`);
        } catch (error) {
          failures.push({ devices, error: hostFailure(description, error) });
        }
      }
    }

    let [kernel, wanted] = await look();
    const forHop = wanted.splice ? hopChanges(route, kernel.links, wanted.splice) : [];
    await make(forHop);
    // Our nftables rules name the hop link by its index, so they can be planned only once it exists.
    if (forHop.length > 0) [kernel, wanted] = await look();

    const { firewall, splice } = wanted;
    // One run of nft usually does for both tables. If it fails, one for each shows which is at fault.
    const loadBoth = (): Promise<boolean> =>
      loadTables(firewall).catch((error: unknown) => {
        if (firewall.netdev.length === 0) throw error;
        return loadTables({ inet: firewall.inet });
      });
    await make([change('load the nftables rules', loadBoth)]);
    // Nothing is let in, or forwarded, unless the table that guards it is in force.
    const isGuarded = failureFor(failures) === undefined;
    const netdev = isGuarded ? firewall.netdev : [];
    const view = { ...kernel, tailscale: findTailscaleLink(kernel, ownAddresses()) };
    await make([
      change("load the gate's rules", () => loadTables({ netdev }), ...(splice?.links ?? [])),
      ...inboundChanges(route, view, splice),
      ...outboundChanges(route, view, isGuarded ? splice : null),
      ...firewallAndSysctlChanges(dependencies, isGuarded ? wanted : NOTHING),
      ...linkChanges(route, kernel, wanted, isGuarded),
      ...routingChanges(dependencies, kernel, wanted),
    ]);
    return failures;
  });
}

function firewallAndSysctlChanges({ accepts, sysctls }: Dependencies, wanted: WantedState): Change[] {
  return [
    change(
      "edit the host's firewall",
      () => accepts.ensure([...wanted.accepts.values()].flat()),
      ...wanted.accepts.keys(),
    ),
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

function routingChanges(
  { route, wireguard }: Dependencies,
  { links, addresses, ownRoutes, rules }: KernelState,
  wanted: WantedState,
): Change[] {
  const ours = links.filter(({ group }) => group === LINK_GROUP);
  const names = new Map(links.map(({ index, name }) => [index, name]));
  const indexes = new Map([['', 0], ...ours.map(({ name, index }) => [name, index] as const)]);
  const named = <T extends { linkIndex: number }>(item: T): T & { device: string } => ({
    ...item,
    device: names.get(item.linkIndex) ?? '',
  });
  const placed = <T extends { device: string }>(items: readonly T[]): (T & { linkIndex: number })[] =>
    items.flatMap((item) => {
      const linkIndex = indexes.get(item.device);
      return linkIndex === undefined ? [] : [{ ...item, linkIndex }];
    });

  // Hooks may add addresses of their own, so none is ever stale; they go with their link.
  const addressDiff = compare(addresses.map(named), placed(wanted.addresses), formatDeviceAddress);
  const routeDiff = compare(ownRoutes.map(named), placed(wanted.routes), formatRoute);
  const ruleDiff = compare(
    rules.filter(({ origin }) => origin === ROUTE_PROTOCOL),
    wanted.rules,
    formatRule,
  );
  const staleRoutes = (inOwnTable: boolean): Change[] =>
    routeDiff.stale
      .filter(({ table }) => OWN_TABLES.includes(table) === inOwnTable)
      .map((entry) => change(`delete ${formatRoute(entry)}`, () => deleteRoute(route, entry), entry.device));

  // Add a `goto` rule after its target, and add routes last. Remove them in the opposite order.
  const missingRules = ruleDiff.missing.toSorted((a, b) => b.priority - a.priority);
  return [
    ...staleRoutes(false),
    ...missingRules.map((rule) => change(`add ${formatRule(rule)}`, () => addRule(route, rule, ROUTE_PROTOCOL))),
    ...addressDiff.missing.map((entry) =>
      change(
        `add ${formatDeviceAddress(entry)}`,
        () => addAddress(route, entry).catch(ignoring('EEXIST')),
        entry.device,
      ),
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
