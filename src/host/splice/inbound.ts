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
  const hop = links.find(({ name, group }) => name === HOP_LINK && group === LINK_GROUP);
  if (!splice || (hop?.up && hop.mtu === HOP_MTU)) return [];
  async function make(): Promise<void> {
    if (!hop) await createLink(route, HOP_LINK, 'ifb', LINK_GROUP);
    await changeLink(route, HOP_LINK, { mtu: HOP_MTU, up: true });
  }
  return [change(`make the link ${HOP_LINK}`, make, ...usersOf(splice))];
}

export function inboundChanges(route: Netlink, view: SpliceView, splice: Splice | null): Change[] {
  const { links, qdiscs, tailscale } = view;
  const ours = links.filter(({ group }) => group === LINK_GROUP);
  const clsactOf = ({ index }: Link): tc.Qdisc | undefined =>
    qdiscs.find(({ linkIndex, parent }) => linkIndex === index && parent === tc.PARENT.clsact);
  const tunnels = ours.filter(({ name }) => splice?.links.includes(name));
  const cuts = ours.flatMap((link) => {
    const qdisc = clsactOf(link);
    if (qdisc?.block !== BLOCK || tunnels.includes(link)) return [];
    return [change(`cut ${link.name} off from the gate`, () => tc.deleteQdisc(route, qdisc), link.name)];
  });
  const hop = ours.find(({ name }) => name === HOP_LINK);
  const gate = links.find(({ name }) => name === splice?.gateLink);
  if (!splice || !hop || !gate || tunnels.length === 0) return cuts;

  const isOnLoopback = gate !== hop;
  async function join(link: Link): Promise<void> {
    await closeIpStack(link);
    await tc.addQdisc(route, { ...tc.clsactOn(link.index), block: BLOCK });
  }
  async function feedTailscale(from: Link): Promise<boolean> {
    if (!clsactOf(from)) await tc.addQdisc(route, tc.clsactOn(from.index));
    return redirectAll(route, tc.egressOf(from.index), tailscale, isOnLoopback ? 'host' : undefined);
  }
  const feedGate = (): Promise<boolean> =>
    redirectAll(route, tc.sharedBlock(BLOCK), gate, isOnLoopback ? 'otherhost' : undefined);
  return [
    ...cuts,
    change("lead the hop to Tailscale's link", () => feedTailscale(hop), ...splice.links),
    ...tunnels
      .filter((link) => clsactOf(link)?.block !== BLOCK)
      .map((link) => change(`add a qdisc to ${link.name}`, () => join(link), link.name)),
    change('lead the transparent tunnels to the gate', feedGate, ...splice.links),
  ];
}

/** Makes every packet at that place arrive on the target link. Resolves to whether anything changed. */
async function redirectAll(
  route: Netlink,
  place: tc.FilterPlace,
  target: Link | undefined,
  packetType: tc.Redirect['packetType'],
): Promise<boolean> {
  const ours = { priority: 1, handle: 1 };
  const filters = await tc.listFilters(route, place);
  const filter = filters.find(({ priority, handle }) => priority === ours.priority && handle === ours.handle);
  if (filter?.target === target?.index) return false;
  if (target)
    await tc.addRedirect(route, place, { ...ours, packetType, to: { linkIndex: target.index, side: 'ingress' } });
  else if (filter) await tc.deleteFilter(route, place, filter);
  return true;
}

/** Keeps a tunnel closed even without its filter and our table: a link with no address fails every reverse-path check. */
async function closeIpStack({ name }: Link): Promise<void> {
  for (const sysctl of [`ipv4/conf/${name}/rp_filter`, `ipv6/conf/${name}/disable_ipv6`]) {
    await writeFile(`/proc/sys/net/${sysctl}`, '1').catch(ignoring('ENOENT', 'EROFS', 'EACCES'));
  }
}
