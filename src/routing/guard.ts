import { TAILNET_V4, TAILNET_V6 } from '../common/address.ts';
import { CONTROL_PORT, LINK_GROUP, TAILSCALE_MARK } from './numbers.ts';

/**
 * The body of our nftables table. It knows our links by their group, so it is the same text
 * whichever tunnels exist, and no name from a user or a peer is ever part of it.
 */
export const GUARD_RULESET = `
  chain prerouting {
    type filter hook prerouting priority raw;
    iifgroup ${LINK_GROUP} jump outside_the_tailnet
  }
  chain outside_the_tailnet {
    ip saddr ${TAILNET_V4} drop comment "a tunnel cannot speak for a tailnet node"
    ip6 saddr ${TAILNET_V6} drop
    ip daddr ${TAILNET_V4} drop comment "nor reach one past its ACLs"
    ip6 daddr ${TAILNET_V6} drop
  }
  chain output {
    type filter hook output priority filter;
    oifgroup ${LINK_GROUP} meta mark & ${TAILSCALE_MARK.mask} == ${TAILSCALE_MARK.value} drop comment "tailscaled must not depend on a tunnel"
    tcp dport ${CONTROL_PORT} meta skuid != 0 jump only_root_calls_peers
  }
  chain forward {
    type filter hook forward priority filter;
    tcp dport ${CONTROL_PORT} jump only_root_calls_peers
  }
  chain only_root_calls_peers {
    ip daddr ${TAILNET_V4} drop
    ip6 daddr ${TAILNET_V6} drop
  }
`;
