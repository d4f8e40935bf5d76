// The traffic control between a transparent tunnel and Tailscale's link: tunnel, gate, hop, Tailscale's ingress.
import { writeFile } from 'node:fs/promises';
import { ignoring } from '../../common/errors.ts';
import type { Splice } from '../../routing/model.ts';
import { HOP_LINK, LINK_GROUP } from '../../routing/numbers.ts';
import { type Change, change, usersOf } from '../change.ts';
import { changeLink, createLink, type Link } from '../netlink/links.ts';
import type { Netlink } from '../netlink/socket.ts';
import * as tc from '../netlink/traffic-control.ts';

/** Too small for IPv4, so the kernel takes both IP stacks off the hop, and no sysctl can put them back. */
const HOP_MTU = 60;
/** All tunnels share one ingress filter, through the block of this number. */
const BLOCK = LINK_GROUP;

export interface SpliceView {
  readonly links: readonly Link[];
  readonly qdiscs: readonly tc.Qdisc[];
  /** Undefined while no link has this node's addresses. */
  readonly tailscale: Link | undefined;
}

export function hopChanges(route: Netlink, links: readonly Link[], splice: Splice | null): Change[] {
  const hop = findHop(links);
  if (!splice || (hop?.up && hop.mtu === HOP_MTU)) return [];
  async function make(): Promise<void> {
    if (!hop) await createLink(route, HOP_LINK, 'ifb', LINK_GROUP);
    await changeLink(route, HOP_LINK, { mtu: HOP_MTU, up: true });
  }
  return [change(`make the link ${HOP_LINK}`, make, ...usersOf(splice))];
}

/** Has the hop pass what the gate's next rules admit. It comes before they are loaded, so that no packet is lost. */
export function nextGateChanges(
  route: Netlink,
  { links, qdiscs, tailscale }: SpliceView,
  splice: Splice | null,
): Change[] {
  const hop = findHop(links);
  const mark = splice?.admittedMark;
  if (!hop || !mark || !tailscale) return [];
  const packetType = splice.gateLink === HOP_LINK ? undefined : 'host';
  const feedTailscale = async (): Promise<boolean> => {
    if (!clsactOf(qdiscs, hop.index)) await tc.addQdisc(route, tc.clsactOn(hop.index));
    return ensureRedirect(route, tc.egressOf(hop.index), { handle: mark, mark, packetType }, tailscale);
  };
  return [change("lead the hop to Tailscale's link", feedTailscale, ...splice.links)];
}

export function inboundChanges(route: Netlink, { links, qdiscs }: SpliceView, splice: Splice | null): Change[] {
  const ours = links.filter(({ group }) => group === LINK_GROUP);
  const tunnels = ours.filter(({ name }) => splice?.links.includes(name));
  const cuts = ours.flatMap((link) => {
    const qdisc = clsactOf(qdiscs, link.index);
    if (qdisc?.block !== BLOCK || tunnels.includes(link)) return [];
    return [change(`cut ${link.name} off from the gate`, () => tc.deleteQdisc(route, qdisc), link.name)];
  });
  const hop = findHop(links);
  const gate = links.find(({ name }) => name === splice?.gateLink);
  if (!splice || !hop || !gate || tunnels.length === 0) return cuts;

  async function join(link: Link): Promise<void> {
    await closeIpStack(link);
    await tc.addQdisc(route, { ...tc.clsactOn(link.index), block: BLOCK });
  }
  async function refuseFormerGates(place: tc.FilterPlace): Promise<boolean> {
    const stale = (await tc.listFilters(route, place)).filter(
      ({ handle }) => handle && handle !== splice?.admittedMark,
    );
    for (const filter of stale) await tc.deleteFilter(route, place, filter);
    return stale.length > 0;
  }
  const packetType = gate === hop ? undefined : 'otherhost';
  const feedGate = (): Promise<boolean> =>
    ensureRedirect(route, tc.sharedBlock(BLOCK), { handle: 1, packetType }, gate);
  return [
    ...cuts,
    change(
      "close the hop to the gate's former rules",
      () => refuseFormerGates(tc.egressOf(hop.index)),
      ...splice.links,
    ),
    ...tunnels
      .filter(({ index }) => clsactOf(qdiscs, index)?.block !== BLOCK)
      .map((link) => change(`add a qdisc to ${link.name}`, () => join(link), link.name)),
    change('lead the transparent tunnels to the gate', feedGate, ...splice.links),
  ];
}

function findHop(links: readonly Link[]): Link | undefined {
  return links.find(({ name, group }) => name === HOP_LINK && group === LINK_GROUP);
}

function clsactOf(qdiscs: readonly tc.Qdisc[], index: number): tc.Qdisc | undefined {
  return qdiscs.find(({ linkIndex, parent }) => linkIndex === index && parent === tc.PARENT.clsact);
}

/** Makes packets at that place arrive on the target link. Resolves to whether anything changed. */
async function ensureRedirect(
  route: Netlink,
  place: tc.FilterPlace,
  redirect: Pick<tc.Redirect, 'handle' | 'mark' | 'packetType'>,
  { index: linkIndex }: Link,
): Promise<boolean> {
  const filters = await tc.listFilters(route, place);
  if (filters.some(({ handle, target }) => handle === redirect.handle && target === linkIndex)) return false;
  await tc.addRedirect(route, place, { ...redirect, priority: 1, to: { linkIndex, side: 'ingress' } });
  return true;
}

/** Keeps a tunnel closed even without its filter and our table: a link with no address fails every reverse-path check. */
async function closeIpStack({ name }: Link): Promise<void> {
  for (const sysctl of [`ipv4/conf/${name}/rp_filter`, `ipv6/conf/${name}/disable_ipv6`]) {
    await writeFile(`/proc/sys/net/${sysctl}`, '1').catch(ignoring('ENOENT', 'EROFS', 'EACCES'));
  }
}
