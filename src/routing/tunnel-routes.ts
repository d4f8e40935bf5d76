import type { Cidr } from '../common/address.ts';
import { isSingleAddress, lengthOf, networkOf } from '../common/address.ts';
import type { Route } from './model.ts';
import { TABLE } from './numbers.ts';

/** `Table` in a peer file: our own table, no routes at all, or a table's number. */
export type Table = 'auto' | 'off' | number;

export interface TunnelRouting {
  readonly interface: string;
  readonly isTransparent: boolean;
  readonly addresses: readonly Cidr[];
  readonly allowedIps: readonly Cidr[];
  readonly table: Table;
}

export function allowedRoutes({ interface: device, allowedIps, table }: TunnelRouting): Route[] {
  if (table === 'off') return [];
  // A /0 that would take over the host's traffic is left to the exit node, which has its own table.
  const takesDefault = table !== 'auto' && table !== TABLE.main;
  return allowedIps
    .filter((network) => takesDefault || lengthOf(network) > 0)
    .map((destination) => ({ destination, device, table: table === 'auto' ? TABLE.tunnels : table }));
}

/**
 * The routes to the subnets of a tunnel's addresses. The kernel would put them in main, where Tailscale's own packets
 * would find the tunnel.
 */
export function subnetRoutes({ interface: device, addresses }: TunnelRouting): Route[] {
  return addresses
    .filter((address) => !isSingleAddress(address))
    .map((address) => ({ destination: networkOf(address), device, table: TABLE.tunnels }));
}
