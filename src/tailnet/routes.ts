// Which peer tailscaled sends an address to, takes it from, and which it delivers to, by the rules of its net/routemanager
// and ipn/ipnlocal. Tailscale's own ranges are always left out: other nodes, 4via6 and service addresses stay with it.

import {
  addressOf,
  type Cidr,
  isSingleAddress,
  isTailnetAddress,
  lengthOf,
  networkOf,
  parseCidr,
  singleAddress,
  TAILNET_RANGES,
} from '../common/address.ts';
import { subtractNetworks } from '../common/networks.ts';
import type { NetmapNode } from './netmap.ts';

/** What an exit node's default route never reaches. */
const CLOSED_TO_EXIT: readonly Cidr[] = ['10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', '169.254.0.0/16'];
/** Multicast and link-local addresses, apart from the one of clouds' metadata services. */
const NEVER_DELIVERED = subtractNetworks(
  ['224.0.0.0/4', 'ff00::/8', '169.254.0.0/16', 'fe80::/10'],
  ['169.254.169.254/32'],
);

/** One node's entries in tailscaled's routing table. */
export interface NodeRoutes {
  readonly id: string;
  /** Where two nodes have the same prefix, the lower number gets it. */
  readonly number: number;
  readonly addresses: readonly string[];
  readonly routes: readonly string[];
  readonly isJailed: boolean;
}

/** The routes of a node that this host's preferences put to use. */
export function acceptedRoutes(
  { StableID, Addresses, AllowedIPs }: NetmapNode,
  prefs: { readonly RouteAll: boolean; readonly ExitNodeID: string },
): string[] {
  return (AllowedIPs ?? []).filter(
    (prefix) =>
      !Addresses?.includes(prefix) && (prefix.endsWith('/0') ? StableID === prefs.ExitNodeID : prefs.RouteAll),
  );
}

/** The addresses, beyond its own, for which one node has the longest prefix. */
export function networksBehind(id: string, nodes: readonly NodeRoutes[]): Cidr[] {
  const owners = new Map<Cidr, string | null>();
  for (const node of nodes.toSorted((a, b) => b.number - a.number))
    for (const prefix of validPrefixes(node.routes)) owners.set(prefix, node.id);
  for (const address of validPrefixes(nodes.flatMap(({ addresses }) => addresses))) owners.set(address, null);

  const byLength: { own: Cidr[]; others: Cidr[] }[] = [];
  for (const [prefix, owner] of owners) {
    const level = byLength[lengthOf(prefix)] ?? { own: [], others: [] };
    level[owner === id ? 'own' : 'others'].push(prefix);
    byLength[lengthOf(prefix)] = level;
  }
  // From the shortest prefixes to the longest, so that each overrules those before it.
  let networks: Cidr[] = [];
  for (const { own, others } of byLength.filter(Boolean)) networks = subtractNetworks(networks.concat(own), others);
  return subtractNetworks(networks, TAILNET_RANGES);
}

/**
 * The addresses, beyond its own, from which one node may send. From Tailscale 1.98 on, a longer prefix of another node takes
 * none away. It still decides whether a source is jailed, so a jailed node shares no address with another.
 */
export function sourcesBehind(id: string, nodes: readonly NodeRoutes[], version: string): Cidr[] {
  const [major = 0, minor = 0] = version.split('.').map(Number);
  const mayShare = (major > 1 || minor >= 98) && !nodes.find((node) => node.id === id)?.isJailed;
  return networksBehind(
    id,
    nodes.map((node) => (mayShare && node.id !== id && !node.isJailed ? { ...node, routes: [] } : node)),
  );
}

/** The addresses that tailscaled delivers to for a router or exit node. `attached` are the addresses of the host's links. */
export function deliveredNetworks(advertised: readonly Cidr[], attached: readonly Cidr[]): Cidr[] {
  const defaults = advertised.filter((route) => lengthOf(route) === 0);
  const lans = attached.filter((address) => !isSingleAddress(address) && !isTailnetAddress(addressOf(address)));
  // An exit node's own address on a public LAN is open, but the rest of that LAN is not.
  const neighbours = subtractNetworks(lans.map(networkOf), lans.map(addressOf).map(singleAddress));
  const internet = subtractNetworks(defaults, [...neighbours, ...CLOSED_TO_EXIT]);
  const subnets = advertised.filter((route) => lengthOf(route) > 0);
  return subtractNetworks([...internet, ...subnets], [...NEVER_DELIVERED, ...TAILNET_RANGES]);
}

/** tailscaled ignores a prefix that has host bits set. */
export function validPrefixes(texts: readonly string[]): Cidr[] {
  return texts.flatMap((text) => parseCidr(text) ?? []).filter((prefix) => networkOf(prefix) === prefix);
}
