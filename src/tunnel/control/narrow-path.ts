import { outerSize, TAILSCALE_MTU, WIREGUARD_PADDING } from '../../common/packet-sizes.ts';
import type { Reason } from '../../protocol/notices.ts';
import type { Tunnel } from '../state/tunnel.ts';

/** Probes find the MTU only to within WireGuard's padding, so the punch's figure stands if it agrees. */
export function pathMtuFor({ path }: Tunnel, largest: number): number {
  const least = outerSize(largest, path.endpoint);
  return path.mtu >= least && path.mtu < least + WIREGUARD_PADDING ? path.mtu : least;
}

export function tooNarrow({ path }: Tunnel, pathMtu: number): Reason {
  const needed = outerSize(TAILSCALE_MTU, path.endpoint);
  return { code: 'narrow-path', text: `the path's MTU is ${pathMtu} bytes, and full-size packets need ${needed}` };
}
