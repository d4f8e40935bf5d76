import { type Endpoint, familyOf } from './address.ts';

/** A spliced tunnel gets its packets from Tailscale's link, which has this MTU. */
export const TAILSCALE_MTU = 1280;

/** The size of a probe that only asks whether anything gets through. Sizes are those of the whole IP packet. */
export const SMALL_PROBE = 80;

/** WireGuard pads what it carries to a multiple of this. */
export const WIREGUARD_PADDING = 16;

/** The size on the path of a packet that WireGuard carries to that endpoint: with its own header, UDP's and IP's. */
export function outerSize(size: number, { address }: Endpoint): number {
  return size + 32 + 8 + (familyOf(address) === 4 ? 20 : 40);
}

/** The largest packet that WireGuard can carry on that path, with its padding. */
export function innerSize({ mtu, endpoint }: { readonly mtu: number; readonly endpoint: Endpoint }): number {
  return WIREGUARD_PADDING * Math.floor((mtu - outerSize(0, endpoint)) / WIREGUARD_PADDING);
}
