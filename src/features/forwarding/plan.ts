import { FAMILIES, type Family, ofFamily } from '../../common/address.ts';
import type { Accept } from '../../routing/model.ts';
import { baseChain, forAny, quoted } from '../../routing/nft.ts';
import { SYSCTL } from '../../routing/numbers.ts';
import type { FeaturePlan } from '../../routing/plan.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';

export function planForwarding(tunnels: readonly Tunnel[]): FeaturePlan {
  const forwardersOf = (family: Family): string[] =>
    tunnels
      .filter(({ settings }) => settings['iptables-forward'] || settings['iptables-masquerade'])
      .filter(({ settings }) => ofFamily(family, settings.Address).length > 0)
      .map((tunnel) => tunnel.interface);
  const masqueraded = tunnels.filter(({ settings }) => settings['iptables-masquerade']);
  const links = masqueraded.map((tunnel) => quoted(tunnel.interface));
  const masquerade = forAny(links, (set) => `iifname ${set} masquerade`);
  const hook = { type: 'nat', hook: 'postrouting', priority: 'srcnat' } as const;
  return {
    accepts: withoutEmpty(tunnels.map((tunnel) => [tunnel.interface, acceptsOf(tunnel)])),
    sysctls: withoutEmpty(FAMILIES.map((family) => [SYSCTL.forwarding[family], forwardersOf(family)])),
    inet: masquerade ? [baseChain('nat_for_peers', hook, masquerade)] : [],
  };
}

function withoutEmpty<T>(entries: readonly (readonly [string, T[]])[]): Map<string, T[]> {
  return new Map(entries.filter(([, items]) => items.length > 0));
}

function acceptsOf({ interface: device, settings, path }: Tunnel): Accept[] {
  const accepts: Accept[] = [];
  if (settings['iptables-accept']) accepts.push({ kind: 'input', device }, { kind: 'port', port: path.port });
  if (settings['iptables-forward']) accepts.push({ kind: 'forward', device }, { kind: 'replies', device });
  return accepts;
}
