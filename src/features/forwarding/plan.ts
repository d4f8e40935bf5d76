import type { Family } from '../../common/address.ts';
import { FAMILIES, ofFamily } from '../../common/address.ts';
import type { Accept } from '../../routing/model.ts';
import { baseChain, forAny, quoted } from '../../routing/nft.ts';
import { SYSCTL } from '../../routing/numbers.ts';
import type { FeaturePlan } from '../../routing/plan.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';

type Forwarder = Pick<Tunnel, 'interface' | 'settings' | 'path'>;

export function planForwarding(tunnels: readonly Forwarder[]): FeaturePlan {
  const forwardersOf = (family: Family): string[] =>
    tunnels
      .filter(({ settings }) => settings['iptables-forward'] || settings['iptables-masquerade'])
      .filter(({ settings }) => ofFamily(family, settings.Address).length > 0)
      .map((tunnel) => tunnel.interface);
  const masqueraded = tunnels.filter(({ settings }) => settings['iptables-masquerade']);
  const masquerade = forAny(
    masqueraded.map((tunnel) => quoted(tunnel.interface)),
    (set) => `iifname ${set} masquerade`,
  );
  return {
    accepts: withoutEmpty(tunnels.map((tunnel) => [tunnel.interface, acceptsOf(tunnel)])),
    sysctls: withoutEmpty(FAMILIES.map((family) => [SYSCTL.forwarding[family], forwardersOf(family)])),
    inet: masquerade
      ? [baseChain('nat_for_peers', { type: 'nat', hook: 'postrouting', priority: 'srcnat' }, masquerade)]
      : [],
  };
}

function withoutEmpty<T>(entries: readonly (readonly [string, T[]])[]): Map<string, T[]> {
  return new Map(entries.filter(([, items]) => items.length > 0));
}

function acceptsOf({ interface: device, settings, path }: Forwarder): Accept[] {
  const accepts: Accept[] = [];
  if (settings['iptables-accept']) accepts.push({ kind: 'input', device }, { kind: 'port', port: path.port });
  if (settings['iptables-forward']) accepts.push({ kind: 'forward', device }, { kind: 'replies', device });
  return accepts;
}
