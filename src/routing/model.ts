import type { Cidr, Family } from '../common/address.ts';

export interface Route {
  readonly destination: Cidr;
  readonly device: string;
  readonly table: number;
}

export type RuleAction =
  | { readonly kind: 'lookup'; readonly table: number; readonly shortestPrefix?: number }
  | { readonly kind: 'goto'; readonly priority: number }
  | { readonly kind: 'nop' };

export interface Rule {
  readonly family: Family;
  readonly priority: number;
  readonly to?: Cidr;
  readonly mark?: number;
  /** Matches UDP that this host sends from the port. */
  readonly udpSourcePort?: number;
  readonly action: RuleAction;
}

export interface DeviceAddress {
  readonly device: string;
  readonly address: Cidr;
}

/** All that wirescale wants on the host. Whatever else bears our marks is stale. */
export interface WantedState {
  readonly links: readonly string[];
  readonly addresses: readonly DeviceAddress[];
  readonly routes: readonly Route[];
  readonly rules: readonly Rule[];
  /** The body of our nftables table; null for no table. */
  readonly firewall: string | null;
}

export const NOTHING: WantedState = { links: [], addresses: [], routes: [], rules: [], firewall: null };

/** The rule as `ip rule` would print it, which also serves as its identity. */
export function formatRule({ family, priority, to, mark, udpSourcePort, action }: Rule): string {
  return [
    `IPv${family} rule ${priority}:`,
    to && `to ${to}`,
    mark && `fwmark 0x${mark.toString(16)}`,
    udpSourcePort && `iif lo ipproto udp sport ${udpSourcePort}`,
    action.kind,
    action.kind === 'goto' && action.priority,
    action.kind === 'lookup' && action.table,
    action.kind === 'lookup' && action.shortestPrefix && `suppress_prefixlength ${action.shortestPrefix - 1}`,
  ]
    .filter(Boolean)
    .join(' ');
}

export function formatRoute({ destination, device, table }: Route): string {
  return `route ${destination} dev ${device} table ${table}`;
}

export function formatDeviceAddress({ address, device }: DeviceAddress): string {
  return `address ${address} dev ${device}`;
}
