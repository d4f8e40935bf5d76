// Which entry of "uplinks" in daemon.ini a path is looked for by.
import { contains, EVERYWHERE, lengthOf } from '../common/address.ts';
import { WirescaleError } from '../common/errors.ts';
import type { Route } from '../routing/model.ts';
import { entriesOf, routesBy } from '../routing/uplinks.ts';
import type { Peer } from '../tailnet/identity.ts';
import type { Network } from './network.ts';
import { PRIMER_TTLS } from './round-plan.ts';

/**
 * The entry for a round of a punch, or undefined if daemon.ini has none. Each round takes the next that works, after
 * `last`. A tunnel that works never moves down from the entry that it `has`: it tries a better one, and ends on its own.
 */
export async function uplinkForRound(
  network: Network,
  peer: Peer | undefined,
  { round = 0, last = '', has = '' } = {},
): Promise<string | undefined> {
  const entries = entriesOf(network.uplinks());
  if (entries.length === 0) return undefined;
  if (entries.includes(has)) return (round < PRIMER_TTLS.length - 1 && (await betterUplink(network, peer, has))) || has;
  const next = entries.indexOf(last) + 1;
  const routed = await withRoutes(network, peer, [...entries.slice(next), ...entries.slice(0, next)]);
  const [first] = routed.keys();
  if (first === undefined) {
    throw new WirescaleError(
      'no-uplink',
      `No link that "uplinks = ${network.uplinks().join(', ')}" allows has a route.`,
      {
        hint: 'Bring such a link up, or correct "uplinks" in /etc/wirescale/daemon.ini. "ip route" shows the links in use.',
      },
    );
  }
  return (routed.size > 1 && (await firstThatWorks(network, peer, routed))) || first;
}

/** An entry that works, and is better than the one that a tunnel has. */
export async function betterUplink(network: Network, peer: Peer | undefined, has = ''): Promise<string | undefined> {
  const entries = entriesOf(network.uplinks());
  const better = entries.includes(has) ? entries.slice(0, entries.indexOf(has)) : entries;
  return firstThatWorks(network, peer, await withRoutes(network, peer, better));
}

/** `*` also matches container bridges and Tailscale's own link, so their routes alone do not count for it. */
async function withRoutes(
  network: Network,
  peer: Peer | undefined,
  entries: readonly string[],
): Promise<Map<string, Route[]>> {
  const routes = await network.hostRoutes();
  const leadsOut = (route: Route): boolean => lengthOf(route.destination) === 0 || leadsTo(peer, route);
  const all = entries.map((entry) => [entry, routesBy(network.uplinks(), routes, entry)] as const);
  return new Map(all.filter(([entry, own]) => own.some((route) => entry !== '*' || leadsOut(route))));
}

function leadsTo(peer: Peer | undefined, { destination }: Route): boolean {
  return lengthOf(destination) > 0 && (peer?.endpoints ?? []).some(({ address }) => contains(destination, address));
}

/** Asks one after the other, so that a metered standby sends nothing while a better link works. */
async function firstThatWorks(
  network: Network,
  peer: Peer | undefined,
  routed: ReadonlyMap<string, readonly Route[]>,
): Promise<string | undefined> {
  for (const [entry, routes] of routed) {
    const has = (family: 4 | 6): boolean => routes.some(({ destination }) => destination === EVERYWHERE[family]);
    // STUN is asked over IPv4 alone, so a link that has only IPv6 is taken on trust.
    if (routes.some((route) => leadsTo(peer, route)) || (has(4) ? await network.stunAnswersBy(entry) : has(6)))
      return entry;
  }
  return undefined;
}
