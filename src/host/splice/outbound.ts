// The filters on Tailscale's link that hand marked packets to their tunnel, where nftables' egress hook cannot.

import { ignoring } from '../../common/errors.ts';
import type { Outlet, Splice } from '../../routing/model.ts';
import { LINK_GROUP, spliceMarkFor } from '../../routing/numbers.ts';
import { type Change, change, usersOf } from '../change.ts';
import type { Link } from '../netlink/links.ts';
import type { Netlink } from '../netlink/socket.ts';
import * as tc from '../netlink/traffic-control.ts';
import type { SpliceView } from './inbound.ts';
import { needing } from './support.ts';

/** Our filters run after the host's. Their priority also records who made the qdisc, and so whether it goes with them. */
const PRIORITY = { onOwnQdisc: 0xfff0, onHostsQdisc: 0xfff1 } as const;
const OWN_ROOT_HANDLE = LINK_GROUP * 0x1_0000;

export function isOwnRoot({ handle }: tc.Qdisc): boolean {
  return handle === OWN_ROOT_HANDLE;
}

export function isOwnFilter({ kind, priority }: tc.Filter): boolean {
  return kind === 'bpf' && (priority === PRIORITY.onOwnQdisc || priority === PRIORITY.onHostsQdisc);
}

export function outboundChanges(route: Netlink, view: SpliceView, splice: Splice | null): Change[] {
  const { links, qdiscs, tailscale } = view;
  const tunnels = links.filter(({ name, group }) => group === LINK_GROUP && splice?.links.includes(name));
  // Any tun may have been Tailscale's link, before it lost its addresses.
  return links
    .filter(({ kind, group }) => kind === 'tun' && group !== LINK_GROUP)
    .map((link) => {
      const own = qdiscs.filter(({ linkIndex, handle }) => linkIndex === link.index && handle !== 0);
      const chosen = link === tailscale && tunnels.length > 0 ? qdiscFor(splice?.outlet, link, own) : undefined;
      return change(`splice ${link.name}`, () => spliceLink(route, own, chosen, tunnels), ...usersOf(splice));
    });
}

/** The qdisc that is to have our filters, which may not exist yet. There is none if the host has just taken its place. */
function qdiscFor(outlet: Outlet | undefined, { index }: Link, qdiscs: readonly tc.Qdisc[]): tc.Qdisc | undefined {
  if (outlet !== 'clsact' && outlet !== 'root') return undefined;
  const root = { linkIndex: index, kind: 'htb', parent: tc.PARENT.root, handle: OWN_ROOT_HANDLE };
  const wanted = outlet === 'root' ? root : tc.clsactOn(index);
  const found = qdiscs.find(({ parent }) => parent === wanted.parent) ?? wanted;
  return found.kind === wanted.kind && found.handle === wanted.handle ? found : undefined;
}

/** Resolves to whether anything changed. */
async function spliceLink(
  route: Netlink,
  qdiscs: readonly tc.Qdisc[],
  chosen: tc.Qdisc | undefined,
  tunnels: readonly Link[],
): Promise<boolean> {
  const changes = [];
  if (chosen) changes.push(await ensureFilters(route, chosen, qdiscs.includes(chosen), tunnels));
  for (const qdisc of qdiscs.filter(({ kind, parent }) => kind === 'clsact' || parent === tc.PARENT.root)) {
    if (qdisc !== chosen) changes.push(await removeFilters(route, qdisc));
  }
  return changes.includes(true);
}

function placeOn({ linkIndex, kind, handle }: tc.Qdisc): tc.FilterPlace {
  return kind === 'clsact' ? tc.egressOf(linkIndex) : { linkIndex, parent: handle };
}

async function ensureFilters(
  route: Netlink,
  qdisc: tc.Qdisc,
  exists: boolean,
  tunnels: readonly Link[],
): Promise<boolean> {
  const place = placeOn(qdisc);
  const filters = exists
    ? (await tc.listFilters(route, place)).filter((filter) => isOwnFilter(filter) && filter.handle)
    : [];
  const priority = filters[0]?.priority ?? (exists ? PRIORITY.onHostsQdisc : PRIORITY.onOwnQdisc);
  const missing = tunnels.filter(
    ({ index }) => !filters.some(({ handle, target }) => handle === index && target === index),
  );
  const stale = filters.filter(({ handle }) => !tunnels.some(({ index }) => index === handle));
  if (!exists) await needing(qdisc.kind === 'htb' ? 'sch_htb' : 'sch_ingress', tc.addQdisc(route, qdisc));
  try {
    for (const { index } of missing) {
      const to = { linkIndex: index, side: 'egress' } as const;
      const redirect = { priority, handle: index, mark: spliceMarkFor(index), to };
      // A tunnel's link may have been deleted since we looked.
      await tc.addRedirect(route, place, redirect).catch(ignoring('ENODEV'));
    }
  } finally {
    // Without a filter, nothing would show that the qdisc is ours.
    if (!exists && (await tc.listFilters(route, place)).every(({ handle }) => !handle))
      await tc.deleteQdisc(route, qdisc);
  }
  for (const filter of stale) await tc.deleteFilter(route, place, filter);
  return missing.length + stale.length > 0;
}

async function removeFilters(route: Netlink, qdisc: tc.Qdisc): Promise<boolean> {
  const place = placeOn(qdisc);
  const filters = await tc.listFilters(route, place);
  const ours = filters.filter((filter) => isOwnFilter(filter) && filter.handle);
  const isOwnQdisc = isOwnRoot(qdisc) || ours.some(({ priority }) => priority === PRIORITY.onOwnQdisc);
  // The host may have put filters of its own on our qdisc meanwhile.
  const others =
    isOwnQdisc && qdisc.kind === 'clsact' ? await tc.listFilters(route, tc.ingressOf(qdisc.linkIndex)) : [];
  if (isOwnQdisc && others.length === 0 && filters.every(isOwnFilter)) await tc.deleteQdisc(route, qdisc);
  else for (const filter of ours) await tc.deleteFilter(route, place, filter);
  return ours.length > 0;
}
