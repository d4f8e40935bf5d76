import type { PortRange } from '../common/ports.ts';
import { formatRange } from '../common/ports.ts';
import type { HostSnapshot } from './model.ts';
import { baseChain, type Chain, chain, forAny, quoted } from './nft.ts';

/**
 * With privacy extensions the kernel sends from a temporary IPv6 address, and a path would die when that expires.
 * WireGuard cannot be bound to an address, so probes and encrypted packets get a stable one on their way out.
 */
export function stableSourceChains({ stableSources }: HostSnapshot, ports: readonly PortRange[]): Chain[] {
  if (stableSources.length === 0 || ports.length === 0) return [];
  const rules = stableSources.map(({ device, network, addresses, preferred }) =>
    forAny(
      addresses,
      (stable) => `oifname ${quoted(device)} ip6 saddr ${network} ip6 saddr != ${stable} ip6 saddr set ${preferred}`,
    ),
  );
  return [
    // Before conntrack, so that the host's firewall knows the replies.
    baseChain(
      'stable_source',
      { hook: 'output', priority: 'raw' },
      forAny(ports.map(formatRange), (set) => `meta nfproto ipv6 udp sport ${set} jump use_stable_source`),
    ),
    chain('use_stable_source', rules),
  ];
}
