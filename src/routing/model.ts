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
  /** Matches only what this host sends, not what it forwards. */
  readonly fromHost?: boolean;
  readonly protocol?: 'tcp' | 'udp';
  readonly sourcePort?: number;
  readonly destinationPort?: number;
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
export function formatRule(rule: Rule): string {
  const { family, priority, to, mark, fromHost, protocol, sourcePort, destinationPort, action } = rule;
  return [
    `IPv${family} rule ${priority}:`,
    to && `to ${to}`,
    mark && `fwmark 0x${mark.toString(16)}`,
    fromHost && 'iif lo',
    protocol && `ipproto ${protocol}`,
    sourcePort && `sport ${sourcePort}`,
    destinationPort && `dport ${destinationPort}`,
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
