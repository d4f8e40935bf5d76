// Which of the packets that this host forwards may take a tunnel. tailscaled does more than carry some of them, so it gets all
// but those that are known to be plain.

import { type Cidr, FAMILIES, singleAddress, TAILNET_RANGES } from '../../common/address.ts';
import { mergeNetworks, subtractNetworks } from '../../common/networks.ts';
import { chain, type Declaration, forAddresses, IP, networkSet, type Rules } from '../nft.ts';
import { forFlows, renew } from './flows.ts';
import type { AdmittedPeer } from './peers.ts';

const HAS_PORTS = 'meta l4proto { tcp, udp, sctp }';

/** This node's routes must account for a packet's source, unless a masquerade has made it the node's own. */
export const LEAVE_OTHER_SOURCES: Rules = FAMILIES.map((family) => `${IP[family]} saddr != @own${family} accept`);

export function forwardingChains(admitted: readonly AdmittedPeer[], ownRoutes: readonly Cidr[]): Declaration[] {
  const selves = admitted.flatMap(({ pairs }) => pairs.map(({ self }) => singleAddress(self)));
  const own = mergeNetworks([...new Set(selves), ...subtractNetworks(ownRoutes, TAILNET_RANGES)]);
  return [
    ...FAMILIES.map((family) => networkSet(`own${family}`, family, own)),
    chain(
      'follow_peer',
      // An echo reply gets this far only if its request came by a tunnel.
      ['icmp', 'icmpv6'].map((icmp) => `${icmp} type echo-reply return`),
      forFlows('out', (family, flow) => `${HAS_PORTS} ${renew(`tunnelled${family}`, flow)} return`),
      'accept',
    ),
  ];
}

/**
 * In two cases a source within this node's routes is not enough. An app connector's tailscaled must translate the replies of
 * apps, which can have such a source. And the gate of a peer before version 2.2 refuses a source for which another node has a
 * longer prefix. A flow that the peer sends through the tunnel is neither, so only such a flow's packets go back that way.
 */
export function followPeer({ pairs, routed }: AdmittedPeer): Rules {
  const selves = routed?.followsPeer ? pairs.map(({ self }) => self) : [];
  return forAddresses(selves, (ip, set) => `${ip} saddr != ${set} jump follow_peer`);
}

/** For a packet that has arrived: `update` if it came by a tunnel, and `delete` if by Tailscale. */
export function noteTunnelled(admitted: readonly AdmittedPeer[], verb: 'update' | 'delete'): Rules {
  return (
    admitted.some(({ routed }) => routed?.followsPeer) &&
    forFlows('in', (family, flow) => `${HAS_PORTS} ${verb} @tunnelled${family} { ${flow} }`)
  );
}
