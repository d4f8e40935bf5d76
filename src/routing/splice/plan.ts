import { createHash } from 'node:crypto';
import type { HostSnapshot } from '../model.ts';
import { baseChain, chain, type Declaration, hex, namedSet, quoted } from '../nft.ts';
import { ADMITTED, HOP_LINK, LINK_GROUP } from '../numbers.ts';
import type { FeaturePlan } from '../plan.ts';
import { flowSets } from './flows.ts';
import { arrivalChains, forwardToHop, gateChains } from './inbound.ts';
import { largerRoutes } from './larger-packets.ts';
import { leaseRules } from './lease.ts';
import { outboundChains } from './outbound.ts';
import { egressChains } from './outlet.ts';
import { sharedSets, type TransparentRouting } from './peers.ts';

/** For the links of transparent tunnels that nothing can splice, as when the daemon stops. */
export function planUnspliced(links: readonly string[]): FeaturePlan {
  return { linksDown: links, inet: onlyByTheGate(links) };
}

export function planSplice(routing: TransparentRouting, snapshot: HostSnapshot): FeaturePlan {
  const { links, ruledLinks, gateLink, outlet, admitted } = routing;
  const cutLinks = ruledLinks.filter((link) => !links.includes(link));
  const plan = { links: [HOP_LINK], splice: { links, cutLinks, gateLink, outlet } };
  if (ruledLinks.length === 0) return plan;
  // The rules need the hop's index, so the reconciler makes the hop first and then asks again.
  const hopIndex = snapshot.linkIndexes.get(HOP_LINK);
  if (hopIndex === undefined) return { ...plan, inet: onlyByTheGate(ruledLinks) };
  // A link that is cut off has no outbound filter either, so its packets must not be marked for one.
  const spliced = admitted.filter(({ device }) => links.includes(device));
  const gate = [...sharedSets(admitted), ...gateChains(routing, snapshot)];
  const admittedMark = markOf(gate);
  const rules = [
    ...leaseRules(routing.leaseSeconds),
    ...flowSets(admitted),
    ...gate,
    chain('admit', `meta mark set ${hex(admittedMark)} accept`),
    ...arrivalChains(admitted, snapshot),
    ...outboundChains({ ...routing, admitted: spliced }, snapshot),
  ];
  return {
    ...plan,
    ...largerRoutes(spliced, snapshot),
    splice: { ...plan.splice, admittedMark },
    inet: [...onlyByTheGate(ruledLinks), ...rules.map((each) => ({ ...each, isSplice: true }))],
    netdev: [forwardToHop(gateLink, hopIndex), ...(outlet === 'egress-hook' ? egressChains(spliced, snapshot) : [])],
  };
}

/**
 * A saved copy of our tables brings back old ACLs, and a lease with them. So the gate's mark is a digest of its rules, and
 * the hop's tc filter, which no such copy includes, passes only the mark of the present ones.
 */
function markOf(gate: readonly Declaration[]): number {
  const digest = createHash('sha256').update(JSON.stringify(gate)).digest().readUInt32LE();
  return ADMITTED.value | (digest & ~ADMITTED.mask);
}

/** If a link's tc filter is missing, its packets would reach IP without passing the gate. */
function onlyByTheGate(links: readonly string[]): Declaration[] {
  return [
    namedSet('transparent_links', ['type ifname'], links.map(quoted)),
    baseChain(
      'only_by_the_gate',
      { hook: 'prerouting', priority: 'raw' },
      `iifgroup ${LINK_GROUP} iifname @transparent_links drop`,
    ),
  ];
}
