// The filters on Tailscale's link that hand marked packets to their tunnel. The link may have qdiscs and filters of the
// host's own.

import { ignoring } from '../../common/errors.ts';
import type { Splice } from '../../routing/model.ts';
import { LINK_GROUP, spliceMarkFor } from '../../routing/numbers.ts';
import { type Change, change, usersOf } from '../change.ts';
import type { Link } from '../netlink/links.ts';
import type { Netlink } from '../netlink/socket.ts';
import * as tc from '../netlink/traffic-control.ts';
import type { SpliceView } from './inbound.ts';

/** Our filters run after the host's. Their priority also records who made the qdisc, and so whether it goes with them. */
const PRIORITY = { onOwnQdisc: 0xfff0, onHostsQdisc: 0xfff1 } as const;
const OWN_ROOT_HANDLE = LINK_GROUP * 0x1_0000;

/** A qdisc of Tailscale's link that can take egress filters. */
interface Attachment {
  readonly qdisc: tc.Qdisc;
  readonly place: tc.FilterPlace;
}

export function outboundChanges(route: Netlink, view: SpliceView, splice: Splice | null): Change[] {
  const { links, qdiscs, tailscale } = view;
  const tunnels = links.filter(({ name, group }) => group === LINK_GROUP && splice?.links.includes(name));
  // Any tun may have been Tailscale's link, before it lost its addresses.
  return links
    .filter(({ kind, group }) => kind === 'tun' && group !== LINK_GROUP)
    .map((link) => {
      const own = qdiscs.filter(({ linkIndex, handle }) => linkIndex === link.index && handle !== 0);
      const targets = link === tailscale ? tunnels : [];
      return change(`splice ${link.name}`, () => spliceLink(route, link, own, targets), ...usersOf(splice));
    });
}

/** Resolves to whether anything changed. */
async function spliceLink(
  route: Netlink,
  link: Link,
  qdiscs: readonly tc.Qdisc[],
  tunnels: readonly Link[],
): Promise<boolean> {
  const chosen = tunnels.length > 0 ? chooseAttachment(link, qdiscs) : undefined;
  const changes = [];
  for (const qdisc of qdiscs.filter(({ kind, parent }) => kind === 'clsact' || parent === tc.PARENT.root)) {
    if (qdisc !== chosen?.qdisc) changes.push(await removeFilters(route, attachmentOf(qdisc)));
  }
  if (chosen) changes.push(await ensureFilters(route, chosen, qdiscs.includes(chosen.qdisc), tunnels));
  return changes.includes(true);
}

function attachmentOf(qdisc: tc.Qdisc): Attachment {
  const { linkIndex, kind, handle } = qdisc;
  return { qdisc, place: kind === 'clsact' ? tc.egressOf(linkIndex) : { linkIndex, parent: handle } };
}

/** Our filters go on clsact. If an `ingress` qdisc has its place, they go on the root qdisc, which we make if need be. */
function chooseAttachment({ index: linkIndex }: Link, qdiscs: readonly tc.Qdisc[]): Attachment {
  const at = (place: number): tc.Qdisc | undefined => qdiscs.find(({ parent }) => parent === place);
  const clsact = at(tc.PARENT.clsact) ?? tc.clsactOn(linkIndex);
  const root = at(tc.PARENT.root) ?? { linkIndex, kind: 'htb', parent: tc.PARENT.root, handle: OWN_ROOT_HANDLE };
  return attachmentOf(clsact.kind === 'clsact' ? clsact : root);
}

function isOurs({ kind, priority }: tc.Filter): boolean {
  return kind === 'bpf' && (priority === PRIORITY.onOwnQdisc || priority === PRIORITY.onHostsQdisc);
}

async function ensureFilters(
  route: Netlink,
  { qdisc, place }: Attachment,
  exists: boolean,
  tunnels: readonly Link[],
): Promise<boolean> {
  const filters = exists
    ? (await tc.listFilters(route, place)).filter((filter) => isOurs(filter) && filter.handle)
    : [];
  const priority = filters[0]?.priority ?? (exists ? PRIORITY.onHostsQdisc : PRIORITY.onOwnQdisc);
  const missing = tunnels.filter(
    ({ index }) => !filters.some(({ handle, target }) => handle === index && target === index),
  );
  const stale = filters.filter(({ handle }) => !tunnels.some(({ index }) => index === handle));
  try {
    if (!exists) await tc.addQdisc(route, qdisc);
    for (const { index } of missing) {
      const to = { linkIndex: index, side: 'egress' } as const;
      const redirect = { priority, handle: index, mark: spliceMarkFor(index), to };
      // A tunnel's link may have been deleted since we looked.
      await tc.addRedirect(route, place, redirect).catch(ignoring('ENODEV'));
    }
  } catch (error) {
    if (qdisc.kind === 'clsact') throw error;
    const obstacle = exists ? `its root qdisc, ${qdisc.kind}, takes no filters` : 'the kernel lacks the module sch_htb';
    const advice = 'put the ingress filters on a clsact qdisc';
    throw new Error(`its ingress qdisc leaves no room for clsact, and ${obstacle}; ${advice}`, { cause: error });
  } finally {
    // Without a filter, nothing would show that the qdisc is ours.
    if (!exists && (await tc.listFilters(route, place)).every(({ handle }) => !handle))
      await tc.deleteQdisc(route, qdisc);
  }
  for (const filter of stale) await tc.deleteFilter(route, place, filter);
  return missing.length + stale.length > 0;
}

async function removeFilters(route: Netlink, { qdisc, place }: Attachment): Promise<boolean> {
  const filters = await tc.listFilters(route, place);
  const ours = filters.filter((filter) => isOurs(filter) && filter.handle);
  const isOwnQdisc = qdisc.handle === OWN_ROOT_HANDLE || ours.some(({ priority }) => priority === PRIORITY.onOwnQdisc);
  // The host may have put filters of its own on our qdisc meanwhile.
  const others =
    isOwnQdisc && qdisc.kind === 'clsact' ? await tc.listFilters(route, tc.ingressOf(qdisc.linkIndex)) : [];
  if (isOwnQdisc && others.length === 0 && filters.every(isOurs)) await tc.deleteQdisc(route, qdisc);
  else for (const filter of ours) await tc.deleteFilter(route, place, filter);
  return ours.length > 0;
}
