// The three iptables-* options.
import { FAMILIES, type Family, ofFamily } from '../common/address.ts';
import type { Accept, WantedState } from './model.ts';
import { chain, forAny, quoted } from './nft.ts';
import type { TunnelRouting } from './plan.ts';

export const FORWARDING: Readonly<Record<Family, string>> = {
  4: 'net/ipv4/ip_forward',
  6: 'net/ipv6/conf/all/forwarding',
};

export function planForwarding(
  tunnels: readonly TunnelRouting[],
): Pick<WantedState, 'accepts' | 'sysctls'> & { chains: string[] } {
  const forwarded = tunnels
    .filter(({ forwards, masquerades }) => forwards || masquerades)
    .flatMap(({ addresses }) => addresses);
  const masqueraded = tunnels.filter(({ masquerades }) => masquerades).map((tunnel) => quoted(tunnel.interface));
  const masquerade = forAny(masqueraded, (set) => `iifname ${set} masquerade`);
  return {
    accepts: tunnels.flatMap((tunnel) => [...acceptsOf(tunnel)]),
    sysctls: FAMILIES.filter((family) => ofFamily(family, forwarded).length > 0).map((family) => FORWARDING[family]),
    chains: masquerade ? [chain('nat_for_peers', 'type nat hook postrouting priority srcnat', masquerade)] : [],
  };
}

function* acceptsOf({ interface: device, acceptedPort, forwards }: TunnelRouting): Generator<Accept> {
  if (acceptedPort)
    yield* [
      { kind: 'input', device },
      { kind: 'port', port: acceptedPort },
    ] as const;
  if (forwards)
    yield* [
      { kind: 'forward', device },
      { kind: 'replies', device },
    ] as const;
}
