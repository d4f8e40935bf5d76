// Finds out what the host has put on Tailscale's link.
import { coalesce } from '../../common/async.ts';
import type { TailscaleLink } from '../../routing/splice/outlet.ts';
import { listAddresses } from '../netlink/addresses.ts';
import { findLink, listLinks } from '../netlink/links.ts';
import type { Netlink } from '../netlink/socket.ts';
import * as tc from '../netlink/traffic-control.ts';
import { findTailscaleLink } from '../snapshot.ts';
import { isOwnFilter, isOwnRoot } from './outbound.ts';
import { hasEgressHook } from './support.ts';
import { hasTcxPrograms } from './tcx.ts';

/** Undefined while no link has this node's addresses. */
export type ReadTailscaleLink = () => Promise<TailscaleLink | undefined>;

/** Listing every link and qdisc is slow on a crowded host, so that is repeated only after `onChange` has called back. */
export function createTailscaleLinkReader(
  route: Netlink,
  ownAddresses: () => readonly string[],
  onChange?: (listener: () => void) => void,
): ReadTailscaleLink {
  let listed: Awaited<ReturnType<typeof listTrafficControl>>;
  let isOutdated = true;
  let isHookUsable: boolean | undefined;
  onChange?.(() => {
    isOutdated = true;
  });

  return coalesce(async () => {
    isHookUsable ??= await hasEgressHook();
    if (isOutdated || !listed) {
      listed = undefined;
      isOutdated = false;
      listed = await listTrafficControl(route, ownAddresses());
    }
    // The kernel does not announce every way of attaching a BPF program, so these two are asked for each time.
    const link = listed && (await findLink(route, listed.index));
    if (!listed || !link) return undefined;
    const hasTcx = hasTcxPrograms(link.index, 'egress');
    return {
      name: link.name,
      mtu: link.mtu,
      egressQdiscs: listed.egressQdiscs,
      hasIngressQdisc: listed.hasIngressQdisc,
      hasEgressFilters: listed.hasEgressFilters || hasTcx === true,
      hasIngressFilters: listed.hasIngressFilters || hasTcxPrograms(link.index, 'ingress') === true,
      hasXdp: link.hasXdp,
      canHookEgress: isHookUsable && hasTcx !== undefined,
    };
  });
}

async function listTrafficControl(route: Netlink, ownAddresses: readonly string[]) {
  const link = findTailscaleLink(
    { links: await listLinks(route), addresses: await listAddresses(route) },
    ownAddresses,
  );
  if (!link) return undefined;
  const qdiscs = (await tc.listQdiscs(route)).filter(({ linkIndex, handle }) => linkIndex === link.index && handle);
  const hasKind = (kind: string): boolean => qdiscs.some((qdisc) => qdisc.kind === kind);
  const filtersAt = async (place: tc.FilterPlace) => (hasKind('clsact') ? tc.listFilters(route, place) : []);
  return {
    index: link.index,
    egressQdiscs: qdiscs
      .filter((qdisc) => qdisc.parent !== tc.PARENT.clsact && !isOwnRoot(qdisc))
      .map(({ kind }) => kind),
    hasIngressQdisc: hasKind('ingress'),
    hasEgressFilters: !(await filtersAt(tc.egressOf(link.index))).every(isOwnFilter),
    hasIngressFilters: hasKind('ingress') || (await filtersAt(tc.ingressOf(link.index))).length > 0,
  };
}
