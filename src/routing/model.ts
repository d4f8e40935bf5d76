import type { Cidr, Family } from '../common/address.ts';
import { formatRange, type PortRange } from '../common/ports.ts';
import { type Declaration, hex } from './nft.ts';

export interface Route {
  readonly destination: Cidr;
  /** Empty for a route that refuses packets, which ranks after any other. */
  readonly device: string;
  readonly table: number;
  readonly gateway?: string;
  readonly source?: string;
  readonly mtu?: number;
  /** The MSS that TCP offers the other end. */
  readonly advmss?: number;
}

export type RuleAction =
  | { readonly kind: 'lookup'; readonly table: number; readonly shortestPrefix?: number }
  | { readonly kind: 'goto'; readonly priority: number }
  | { readonly kind: 'nop' | 'unreachable' };

export interface Mark {
  readonly value: number;
  readonly mask: number;
}

export interface Rule {
  readonly family: Family;
  readonly priority: number;
  readonly from?: Cidr;
  readonly to?: Cidr;
  readonly mark?: Mark;
  /** Matches only what this host sends, not what it forwards. */
  readonly fromHost?: boolean;
  readonly protocol?: 'tcp' | 'udp';
  readonly sourcePorts?: PortRange;
  readonly destinationPort?: number;
  readonly action: RuleAction;
}

/** Another program's rule. */
export interface ForeignRule extends Rule {
  readonly isInverted: boolean;
  /** It asks for a link, a user or a port, or for something else that Tailscale's packets and ours do not share. */
  readonly isForOthers: boolean;
}

export interface DeviceAddress {
  readonly device: string;
  readonly address: Cidr;
}

/** An ACCEPT rule for other programs' firewalls. One in our own table could not overrule their drops. */
export type Accept =
  | { readonly kind: 'input' | 'forward' | 'replies'; readonly device: string }
  | { readonly kind: 'port'; readonly port: number };

/** The traffic control that joins transparent tunnels to Tailscale's link. */
export interface Splice {
  readonly links: readonly string[];
  /** The links of the other transparent tunnels, which must not reach the gate. */
  readonly cutLinks: readonly string[];
  /** The link whose ingress hook has the gate: the hop or, on kernels that need it, the loopback. */
  readonly gateLink: string;
  /** Undefined while nothing may leave Tailscale's link for a tunnel. */
  readonly outlet?: Outlet;
  /** The hop passes only packets with this mark. Undefined while there is no gate. */
  readonly admittedMark?: number;
}

/** Where marked packets are taken from Tailscale's link: at nftables' egress hook, or by filters on one of two qdiscs. */
export type Outlet = 'egress-hook' | 'clsact' | 'root';

/** What a plan must know of the host's own routing. */
export interface HostSnapshot {
  readonly mainRoutes: readonly MainRoute[];
  /** In the order of their priorities. */
  readonly foreignRules: readonly ForeignRule[];
  /** The routes that `uplinks` chooses from. Empty without that setting. */
  readonly hostRoutes: readonly Route[];
  readonly tailscaleLink: string;
  /** This node's tailnet addresses. */
  readonly ownAddresses: readonly string[];
  /** The addresses of all links, each with the length of its network. */
  readonly addresses: readonly Cidr[];
  /** The indexes of our own links, by name. */
  readonly linkIndexes: ReadonlyMap<string, number>;
  /** IPv6 is missing from a kernel that was booted with ipv6.disable=1. */
  readonly families: readonly Family[];
  /** `ip_unprivileged_port_start` lets any user bind a port below 1024. */
  readonly hasOpenLowPorts: boolean;
  readonly hasStrictRpFilter: boolean;
  readonly stableSources: readonly StableSource[];
}

/** An IPv6 network in which this host has temporary addresses, and the addresses there that last. */
export interface StableSource {
  readonly device: string;
  readonly network: Cidr;
  /** This includes the deprecated addresses, on which a path may still be running. */
  readonly addresses: readonly string[];
  readonly preferred: string;
}

export interface MainRoute {
  readonly destination: Cidr;
  readonly hasGateway: boolean;
  /** A blackhole or the like. */
  readonly refuses: boolean;
  /** Its link leads to containers, VMs or another VPN, and not out of the machine. */
  readonly isInner: boolean;
}

/** All that wirescale wants on the host. Anything else in our device group or routing protocol is stale. */
export interface WantedState {
  readonly links: readonly string[];
  /** Whether each link must be up or down. A link that is not listed is still being made. */
  readonly linkIsUp: ReadonlyMap<string, boolean>;
  readonly addresses: readonly DeviceAddress[];
  readonly routes: readonly Route[];
  readonly rules: readonly Rule[];
  /** The chains and sets of our nftables tables, by family. A family with none has no table. */
  readonly firewall: { readonly inet: readonly Declaration[]; readonly netdev: readonly Declaration[] };
  readonly splice: Splice | null;
  /** The ACCEPT rules for other programs' firewalls, by the interface that needs them. */
  readonly accepts: ReadonlyMap<string, readonly Accept[]>;
  /** The sysctls that must be 1, each with the interfaces that need it. */
  readonly sysctls: ReadonlyMap<string, readonly string[]>;
}

export const NOTHING: WantedState = {
  links: [],
  linkIsUp: new Map(),
  addresses: [],
  routes: [],
  rules: [],
  firewall: { inet: [], netdev: [] },
  splice: null,
  accepts: new Map(),
  sysctls: new Map(),
};

/** The rule as `ip rule` would print it, which also serves as its identity. */
export function formatRule(rule: Rule): string {
  const { family, priority, from, to, mark, fromHost, protocol, sourcePorts, destinationPort, action } = rule;
  return [
    `IPv${family} rule ${priority}:`,
    from && `from ${from}`,
    to && `to ${to}`,
    mark && `fwmark ${hex(mark.value)}/${hex(mark.mask)}`,
    fromHost && 'iif lo',
    protocol && `ipproto ${protocol}`,
    sourcePorts && `sport ${formatRange(sourcePorts)}`,
    destinationPort && `dport ${destinationPort}`,
    action.kind,
    action.kind === 'goto' && action.priority,
    action.kind === 'lookup' && action.table,
    action.kind === 'lookup' && action.shortestPrefix && `suppress_prefixlength ${action.shortestPrefix - 1}`,
  ]
    .filter(Boolean)
    .join(' ');
}

export function formatRoute({ destination, device, table, gateway, source, mtu, advmss }: Route): string {
  const way = [gateway && `via ${gateway}`, device ? `dev ${device}` : 'unreachable', source && `src ${source}`];
  const metrics = [mtu && `mtu ${mtu}`, advmss && `advmss ${advmss}`];
  return `route ${destination} ${[...way, ...metrics].filter(Boolean).join(' ')} table ${table}`;
}

export function formatDeviceAddress({ address, device }: DeviceAddress): string {
  return `address ${address} dev ${device}`;
}

export function bit(value: number): Mark {
  return { value, mask: value };
}
