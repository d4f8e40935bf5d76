import type { HostSnapshot } from '../model.ts';
import { chain, forAny, quoted } from '../nft.ts';
import { HOP_LINK } from '../numbers.ts';
import type { FeaturePlan } from '../plan.ts';
import { forwardToHop, inboundChains } from './inbound.ts';
import { outboundChains } from './outbound.ts';
import type { TransparentRouting } from './peers.ts';
import { spliceSets } from './peers.ts';

/** The links of transparent tunnels that nothing can splice, as when the daemon stops. */
export function planUnspliced(links: readonly string[]): FeaturePlan {
  return { linksDown: links, inet: [closedLinksChain(links)] };
}

export function planSplice(routing: TransparentRouting, snapshot: HostSnapshot): FeaturePlan {
  const { links, ruledLinks, gateLink, admitted } = routing;
  const plan = { links: [HOP_LINK], splice: { links, gateLink } };
  // The rules need the hop's index, so the reconciler makes the hop first and then asks again.
  const hopIndex = snapshot.linkIndexes.get(HOP_LINK);
  if (ruledLinks.length === 0) return plan;
  if (hopIndex === undefined) return { ...plan, inet: [closedLinksChain(ruledLinks)] };
  return {
    ...plan,
    inet: [
      closedLinksChain(ruledLinks),
      ...spliceSets(routing),
      ...inboundChains(routing, snapshot),
      ...outboundChains(admitted, snapshot),
    ],
    netdev: [forwardToHop(gateLink, hopIndex)],
  };
}

/** If a link's filter is missing, its packets would reach IP without passing the gate. */
function closedLinksChain(links: readonly string[]): string {
  return chain(
    'only_by_the_gate',
    'type filter hook prerouting priority raw',
    forAny(links.map(quoted), (set) => `iifname ${set} drop`),
  );
}
