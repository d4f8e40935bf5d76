// The links that "uplinks" in daemon.ini lets tunnels use. Each entry of that list gets a table with its links' routes.
import { EVERYWHERE, lengthOf } from '../common/address.ts';
import type { Route } from './model.ts';
import { TABLE } from './numbers.ts';

/** Names of links, the best first. `*` stands for any text, and `!` in front excludes. Empty leaves the choice to the host. */
export type Uplinks = readonly string[];

/** The entries that a tunnel can be bound to, the best first. A list that only excludes allows all other links. */
export function entriesOf(uplinks: Uplinks): string[] {
  const allowing = uplinks.filter((entry) => !entry.startsWith('!'));
  return allowing.length === 0 && uplinks.length > 0 ? ['*'] : [...new Set(allowing)];
}

/** The first entry that matches a link, unless the link is excluded. */
export function entryFor(uplinks: Uplinks, link: string): string | undefined {
  const matches = (pattern: string): boolean =>
    new RegExp(`^${pattern.replace(/[^\w*]/g, '\\$&').replaceAll('*', '.*')}$`).test(link);
  const isExcluded = uplinks.some((entry) => entry.startsWith('!') && matches(entry.slice(1)));
  return isExcluded ? undefined : entriesOf(uplinks).find(matches);
}

/** Those of the host's routes that lead out by the links of an entry, or without one, by any allowed link. */
export function routesBy(uplinks: Uplinks, hostRoutes: readonly Route[], wanted?: string): Route[] {
  const entries = new Map(
    [...new Set(hostRoutes.map(({ device }) => device))].map((link) => [link, entryFor(uplinks, link)]),
  );
  return hostRoutes.filter(({ device, table }) => {
    const entry = device && entries.get(device);
    // A default route outside main is often another VPN's, so it counts only for a link that root has named.
    return entry && entry === (wanted ?? entry) && (table === TABLE.main || entry !== '*');
  });
}

/** The table for a port that is bound to that entry. Any other port may use every allowed link. */
export function tableFor(uplinks: Uplinks, entry?: string): number {
  return TABLE.uplinks + 1 + entriesOf(uplinks).indexOf(entry ?? '');
}

/** Each table refuses what main refuses, and what its links have no route to, so no packet goes on to another link. */
export function uplinkRoutes(uplinks: Uplinks, hostRoutes: readonly Route[]): Route[] {
  const refused = hostRoutes.filter(({ device, destination }) => !device && lengthOf(destination) > 0);
  const theRest = Object.values(EVERYWHERE).map((destination) => ({ destination, device: '' }));
  return [undefined, ...entriesOf(uplinks)].flatMap((entry) => {
    // The kernel lists the routes to one destination by their metric, the best first.
    const best = new Map(
      routesBy(uplinks, hostRoutes, entry)
        .reverse()
        .map((route) => [route.destination, route]),
    );
    const table = tableFor(uplinks, entry);
    return [...best.values(), ...refused, ...theRest].map((route) => ({ ...route, table }));
  });
}
