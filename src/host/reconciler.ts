import { coalesce } from '../common/async.ts';
import { hostFailure, ignoring, type WirescaleError } from '../common/errors.ts';
import type { Log } from '../common/report.ts';
import { formatDeviceAddress, formatRoute, formatRule, type WantedState } from '../routing/model.ts';
import { LINK_GROUP, ROUTE_PROTOCOL } from '../routing/numbers.ts';
import type { Firewall } from './firewall.ts';
import { addAddress, listAddresses } from './netlink/addresses.ts';
import { listLinks } from './netlink/links.ts';
import { addRoute, deleteRoute, listRoutes } from './netlink/routes.ts';
import { addRule, deleteRule, listRules } from './netlink/rules.ts';
import type { Netlink } from './netlink/socket.ts';
import type { WireGuard } from './wireguard/backends.ts';

export interface Failure {
  /** The one tunnel that it concerns, if it does not concern them all. */
  readonly device?: string;
  readonly error: WirescaleError;
}

/** Brings the host in line with the wanted state. One change that fails does not hold up the others. */
export type Reconcile = () => Promise<Failure[]>;

interface Dependencies {
  readonly wanted: () => WantedState;
  readonly route: Netlink;
  readonly wireguard: WireGuard;
  readonly firewall: Firewall;
  readonly log: Log;
}

interface Change {
  readonly description: string;
  readonly device?: string;
  readonly apply: () => Promise<unknown>;
}

export function createReconciler(dependencies: Dependencies): Reconcile {
  const { wanted, firewall, log } = dependencies;
  return coalesce(async () => {
    const failures: Failure[] = [];
    try {
      if (await firewall.ensure(wanted().firewall)) log.debug('host: wrote the nftables table');
    } catch (error) {
      failures.push({ error: hostFailure('load the nftables rules', error) });
    }
    for (const { description, device, apply } of await findChanges(dependencies)) {
      log.debug(`host: ${description}`);
      await apply().catch((error: unknown) => failures.push({ device, error: hostFailure(description, error) }));
    }
    return failures;
  });
}

async function findChanges({ wanted: wantedNow, route, wireguard }: Dependencies): Promise<Change[]> {
  const [links, addresses, routes, rules] = await Promise.all([
    listLinks(route),
    listAddresses(route),
    listRoutes(route, ROUTE_PROTOCOL),
    listRules(route, ROUTE_PROTOCOL),
  ]);
  // Asked after looking: a link is wanted before it is made, so one that we saw and is not wanted now is stale.
  const wanted = wantedNow();

  const ours = links.filter(({ group }) => group === LINK_GROUP);
  const names = new Map(links.map(({ index, name }) => [index, name]));
  const usable = new Map(ours.filter(({ up }) => up).map(({ name, index }) => [name, index]));
  const named = <T extends { linkIndex: number }>(item: T): T & { device: string } => ({
    ...item,
    device: names.get(item.linkIndex) ?? '',
  });
  const placed = <T extends { device: string }>(items: readonly T[]): (T & { linkIndex: number })[] =>
    items.flatMap((item) => {
      const linkIndex = usable.get(item.device);
      return linkIndex ? [{ ...item, linkIndex }] : [];
    });

  // Hooks may add addresses of their own, so none is ever stale; they go with their link.
  const addressDiff = compare(addresses.map(named), placed(wanted.addresses), formatDeviceAddress);
  const routeDiff = compare(routes.map(named), placed(wanted.routes), formatRoute);
  const ruleDiff = compare(rules, wanted.rules, formatRule);

  // A jump is added after the rules that it leads to and removed before them, and routes exist only in between.
  return [
    ...routeDiff.stale.map((entry) => change(`delete ${formatRoute(entry)}`, () => deleteRoute(route, entry), entry)),
    ...ours
      .filter(({ name }) => !wanted.links.includes(name))
      .map(({ name }) => change(`delete link ${name}`, () => wireguard.remove(name), { device: name })),
    ...ruleDiff.missing
      .toSorted((a, b) => b.priority - a.priority)
      .map((rule) => change(`add ${formatRule(rule)}`, () => addRule(route, rule, ROUTE_PROTOCOL))),
    ...addressDiff.missing.map((entry) =>
      change(`add ${formatDeviceAddress(entry)}`, () => addAddress(route, entry).catch(ignoring('EEXIST')), entry),
    ),
    ...routeDiff.missing.map((entry) =>
      change(`add ${formatRoute(entry)}`, () => addRoute(route, { ...entry, protocol: ROUTE_PROTOCOL }), entry),
    ),
    ...ruleDiff.stale.map((rule) => change(`delete ${formatRule(rule)}`, () => deleteRule(route, rule))),
  ];
}

function change(description: string, apply: Change['apply'], owner?: { device: string }): Change {
  return { description, apply, device: owner?.device };
}

function compare<Present, Wanted>(
  present: readonly Present[],
  wanted: readonly Wanted[],
  identify: (item: NoInfer<Present | Wanted>) => string,
): { missing: Wanted[]; stale: Present[] } {
  const unmatched = new Map(wanted.map((item) => [identify(item), item]));
  const stale = present.filter((item) => !unmatched.delete(identify(item)));
  return { missing: [...unmatched.values()], stale };
}
