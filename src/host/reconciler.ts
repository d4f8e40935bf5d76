import { addressOf } from '../common/address.ts';
import { coalesce } from '../common/async.ts';
import { hostFailure, ignoring, type WirescaleError } from '../common/errors.ts';
import type { Log } from '../common/report.ts';
import { formatDeviceAddress, formatRoute, formatRule, type Landscape, type WantedState } from '../routing/model.ts';
import { LINK_GROUP, OWN_TABLES, ROUTE_PROTOCOL } from '../routing/numbers.ts';
import type { Accepts } from './firewall/accepts.ts';
import type { OwnTable } from './firewall/own-table.ts';
import { landscapeOf, type Present, readPresent } from './landscape.ts';
import { addAddress } from './netlink/addresses.ts';
import { changeLink } from './netlink/links.ts';
import { addRoute, deleteRoute } from './netlink/routes.ts';
import { addRule, deleteRule } from './netlink/rules.ts';
import type { Netlink } from './netlink/socket.ts';
import type { Sysctls } from './sysctls.ts';
import type { WireGuard } from './wireguard/backends.ts';

export interface Failure {
  /** The one tunnel that it concerns, if it does not concern them all. */
  readonly device?: string;
  readonly error: WirescaleError;
}

/** Brings the host in line with the wanted state. One change that fails does not hold up the others. */
export type Reconcile = () => Promise<Failure[]>;

interface Dependencies {
  readonly wanted: (landscape: Landscape) => WantedState;
  readonly route: Netlink;
  readonly wireguard: WireGuard;
  readonly ownTable: OwnTable;
  readonly accepts: Accepts;
  readonly sysctls: Sysctls;
  readonly log: Log;
}

interface Change {
  readonly description: string;
  readonly device?: string;
  /** Resolves to false if there turned out to be nothing to do. */
  readonly apply: () => Promise<unknown>;
}

export function createReconciler(dependencies: Dependencies): Reconcile {
  const { route, ownTable, accepts, sysctls, log } = dependencies;
  return coalesce(async () => {
    const present = await readPresent(route);
    // Asked after looking: a link is wanted before it is made, so one that we saw and is not wanted now is stale.
    const wanted = dependencies.wanted(landscapeOf(present));
    const failures: Failure[] = [];
    async function make({ description, device, apply }: Change): Promise<void> {
      try {
        if ((await apply()) !== false) log.debug(`host: ${description}`);
      } catch (error) {
        failures.push({ device, error: hostFailure(description, error) });
      }
    }

    await make(change('load the nftables rules', () => ownTable.ensure(wanted.firewall)));
    // Nothing is let in, or forwarded, unless the table that guards it is in force.
    const isGuarded = failures.length === 0;
    await make(change("edit the host's firewall", () => accepts.ensure(isGuarded ? wanted.accepts : [])));
    await make(change('set a sysctl', () => sysctls.ensure(isGuarded ? wanted.sysctls : [])));
    for (const step of linkChanges(route, present, wanted, isGuarded)) await make(step);
    for (const step of routingChanges(dependencies, present, wanted)) await make(step);
    return failures;
  });
}

function linkChanges(route: Netlink, { links }: Present, { linkIsUp }: WantedState, mayRaise: boolean): Change[] {
  return links
    .filter(({ group, name, up }) => group === LINK_GROUP && linkIsUp.get(name) === !up && (up || mayRaise))
    .map(({ name, up }) =>
      change(`set link ${name} ${up ? 'down' : 'up'}`, () => changeLink(route, name, { up: !up }), { device: name }),
    );
}

function routingChanges(
  { route, wireguard }: Dependencies,
  { links, addresses, routes, rules }: Present,
  wanted: WantedState,
): Change[] {
  const ours = links.filter(({ group }) => group === LINK_GROUP);
  const names = new Map(links.map(({ index, name }) => [index, name]));
  const indexes = new Map([['', 0], ...ours.map(({ name, index }) => [name, index] as const)]);
  const local = new Set(addresses.map(({ address }) => addressOf(address)));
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
  const routeDiff = compare(
    routes.filter(({ protocol }) => protocol === ROUTE_PROTOCOL).map(named),
    // A tailscaled that is restarting has taken its addresses away.
    placed(wanted.routes).filter(({ source }) => !source || local.has(source)),
    formatRoute,
  );
  const ruleDiff = compare(
    rules.filter(({ origin }) => origin === ROUTE_PROTOCOL),
    wanted.rules,
    formatRule,
  );
  const staleRoutes = (inOwnTable: boolean): Change[] =>
    routeDiff.stale
      .filter(({ table }) => OWN_TABLES.includes(table) === inOwnTable)
      .map((entry) => change(`delete ${formatRoute(entry)}`, () => deleteRoute(route, entry), entry));

  // A jump is added after the rules that it leads to and removed before them, and routes exist only in between.
  const missingRules = ruleDiff.missing.toSorted((a, b) => b.priority - a.priority);
  return [
    ...staleRoutes(false),
    ...missingRules.map((rule) => change(`add ${formatRule(rule)}`, () => addRule(route, rule, ROUTE_PROTOCOL))),
    ...addressDiff.missing.map((entry) =>
      change(`add ${formatDeviceAddress(entry)}`, () => addAddress(route, entry).catch(ignoring('EEXIST')), entry),
    ),
    ...routeDiff.missing.map((entry) =>
      change(`add ${formatRoute(entry)}`, () => addRoute(route, { ...entry, protocol: ROUTE_PROTOCOL }), entry),
    ),
    ...staleRoutes(true),
    ...ours
      .filter(({ name }) => !wanted.links.includes(name))
      .map(({ name }) => change(`delete link ${name}`, () => wireguard.remove(name), { device: name })),
    ...ruleDiff.stale.map((rule) => change(`delete ${formatRule(rule)}`, () => deleteRule(route, rule))),
  ];
}

function change(description: string, apply: Change['apply'], owner?: { device: string }): Change {
  return { description, apply, device: owner?.device || undefined };
}

function compare<Had, Wanted>(
  present: readonly Had[],
  wanted: readonly Wanted[],
  identify: (item: NoInfer<Had | Wanted>) => string,
): { missing: Wanted[]; stale: Had[] } {
  const unmatched = new Map(wanted.map((item) => [identify(item), item]));
  const stale = present.filter((item) => !unmatched.delete(identify(item)));
  return { missing: [...unmatched.values()], stale };
}
