// How marked packets leave Tailscale's link for their tunnel, given what the host has put on that link.

import { WirescaleError } from '../../common/errors.ts';
import { TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import { DAEMON_INI } from '../../common/paths.ts';
import type { HostSnapshot, Outlet } from '../model.ts';
import { baseChain, type Declaration, forwardTo, HOOK_PRIORITY, hex } from '../nft.ts';
import { spliceMarkFor } from '../numbers.ts';
import type { AdmittedPeer } from './peers.ts';

/** These only queue what tailscaled has yet to read, so a packet that skips them escapes no limit. */
const PLAIN_QDISCS = ['noqueue', 'pfifo_fast', 'pfifo', 'bfifo', 'fq_codel', 'codel', 'sfq'];

/** What the host, as opposed to wirescale, has on Tailscale's link. */
export interface TailscaleLink {
  readonly name: string;
  readonly mtu: number;
  /** The kinds of the qdiscs that have taken the place of the link's default one. */
  readonly egressQdiscs: readonly string[];
  readonly hasIngressQdisc: boolean;
  /** Filters on the egress side of a clsact qdisc, or tcx programs. */
  readonly hasEgressFilters: boolean;
  /** Filters or tcx programs on the ingress side. */
  readonly hasIngressFilters: boolean;
  readonly hasXdp: boolean;
  readonly canHookEgress: boolean;
}

/** What root has chosen to let transparent tunnels skip. */
export type Bypasses = Readonly<Record<'bypass-shaper' | 'bypass-xdp', boolean>>;

/** Throws if a tunnel's packets would escape something on the link. */
export function chooseOutlet(link: TailscaleLink, bypasses: Bypasses): Outlet {
  const { name, egressQdiscs, hasIngressQdisc, hasEgressFilters, hasXdp, canHookEgress } = link;
  const shaper = egressQdiscs.find((kind) => !PLAIN_QDISCS.includes(kind));
  if (hasXdp && !bypasses['bypass-xdp']) throw wouldBypass(`the XDP program on ${name}`, 'bypass-xdp');
  if (shaper && !bypasses['bypass-shaper']) throw wouldBypass(`the ${shaper} qdisc on ${name}`, 'bypass-shaper');
  // The hook needs no qdisc, and so leaves both places free for a later shaper. But it comes before the host's filters.
  if (canHookEgress && !hasEgressFilters) return 'egress-hook';
  // The root qdisc comes after them, and also sees the packets that one has passed with a final verdict.
  if (egressQdiscs.length === 0 && (hasEgressFilters || hasIngressQdisc)) return 'root';
  if (!hasIngressQdisc) return 'clsact';
  const message = `The ingress and ${egressQdiscs[0]} qdiscs on ${name} leave no place for a transparent tunnel's filter.`;
  const hint = 'Put the ingress filters on a clsact qdisc instead.';
  throw new WirescaleError('host-unfit', message, { hint, shareable: true });
}

/** A filter or a BPF program can hand a connection on past netfilter, where its MSS would not be clamped. */
export function mayTakeLarger({ mtu, hasIngressFilters, hasEgressFilters, hasXdp }: TailscaleLink): boolean {
  return mtu === TAILSCALE_MTU && !hasIngressFilters && !hasEgressFilters && !hasXdp;
}

function wouldBypass(what: string, setting: keyof Bypasses): WirescaleError {
  const hint = `To accept that, set "${setting} = true" in ${DAEMON_INI} on the host that has it.`;
  return new WirescaleError('host-unfit', `A transparent tunnel would bypass ${what}.`, { hint, shareable: true });
}

/** For our netdev table. The host's own chains at this hook run first. */
export function egressChains(
  peers: readonly AdmittedPeer[],
  { tailscaleLink, linkIndexes }: HostSnapshot,
): Declaration[] {
  const rules = peers
    .flatMap(({ device }) => linkIndexes.get(device) ?? [])
    .map((index) => `meta mark ${hex(spliceMarkFor(index))} ${forwardTo(index)}`);
  return [baseChain('to_tunnels', { hook: 'egress', device: tailscaleLink, priority: HOOK_PRIORITY.last }, rules)];
}
