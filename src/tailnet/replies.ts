// What we use of tailscaled's replies. Go writes an empty list or map as null.
import * as z from 'zod/mini';
import { type Endpoint, parseAddress, parseEndpoint } from '../common/address.ts';

export interface TailnetNode {
  /** Stable across renames and new keys. */
  readonly id: string;
  /** Its MagicDNS name, in lower case and without the final dot. */
  readonly fullName: string;
  /** What it calls itself: good for a suggestion, never for trust. */
  readonly hostName: string;
  readonly addresses: readonly string[];
  /** Where its tailscaled may be reached from outside the tailnet. Only whois, and status for our own node, say. */
  readonly endpoints: readonly Endpoint[];
  readonly online: boolean;
  readonly expired: boolean;
  /** Unix time in milliseconds. */
  readonly keyExpiry: number | null;
}

export interface TailnetStatus {
  readonly state: string;
  readonly hasTun: boolean;
  readonly suffix: string;
  readonly homeRegion: string;
  readonly self: TailnetNode | undefined;
  readonly peers: readonly TailnetNode[];
}

const optionalText = z.nullish(z.string());
const optionalFlag = z.nullish(z.boolean());
const optionalList = z.nullish(z.array(z.string()));
const nodeState = { Online: optionalFlag, Expired: optionalFlag, KeyExpiry: optionalText };

const statusNode = z.object({
  ID: z.string(),
  DNSName: optionalText,
  HostName: optionalText,
  TailscaleIPs: optionalList,
  Addrs: optionalList,
  InNetworkMap: optionalFlag,
  Relay: optionalText,
  ...nodeState,
});

export const statusReply = z.pipe(
  z.object({
    BackendState: z.string(),
    TUN: optionalFlag,
    MagicDNSSuffix: optionalText,
    Self: z.nullish(statusNode),
    Peer: z.nullish(z.record(z.string(), statusNode)),
  }),
  z.transform(
    (status): TailnetStatus => ({
      state: status.BackendState,
      hasTun: status.TUN === true,
      suffix: canonicalName(status.MagicDNSSuffix ?? ''),
      homeRegion: status.Self?.Relay ?? '',
      self: status.Self ? toNode(status.Self) : undefined,
      peers: Object.values(status.Peer ?? {})
        .filter((peer) => peer.InNetworkMap)
        .map(toNode),
    }),
  ),
);

export const whoisReply = z.pipe(
  z.object({
    Node: z.object({
      StableID: z.string(),
      Name: optionalText,
      Addresses: optionalList,
      Endpoints: optionalList,
      ...nodeState,
    }),
  }),
  z.transform(({ Node }) =>
    toNode({ ...Node, ID: Node.StableID, DNSName: Node.Name, TailscaleIPs: Node.Addresses, Addrs: Node.Endpoints }),
  ),
);

export const prefsReply = z.object({
  ControlURL: optionalText,
  ExitNodeID: optionalText,
  ExitNodeIP: optionalText,
  CorpDNS: optionalFlag,
});
export type Prefs = z.infer<typeof prefsReply>;

export const pingReply = z.object({ Err: optionalText, Endpoint: optionalText });

const derpNode = z.object({
  HostName: optionalText,
  IPv4: optionalText,
  STUNPort: z.nullish(z.int()),
  STUNTestIP: optionalText,
});
const derpRegion = z.object({
  RegionCode: optionalText,
  Avoid: optionalFlag,
  NoMeasureNoHome: optionalFlag,
  Nodes: z.nullish(z.array(derpNode)),
});
export const derpMapReply = z.nullable(z.object({ Regions: z.nullish(z.record(z.string(), z.nullable(derpRegion))) }));
export type DerpMap = z.infer<typeof derpMapReply>;

export function canonicalName(name: string): string {
  return name.toLowerCase().replace(/\.$/, '');
}

function toNode(node: z.infer<typeof statusNode>): TailnetNode {
  const keyExpiry = Date.parse(node.KeyExpiry ?? '');
  return {
    id: node.ID,
    fullName: canonicalName(node.DNSName ?? ''),
    hostName: node.HostName ?? '',
    addresses: (node.TailscaleIPs ?? []).flatMap((address) => parseAddress(address.replace(/\/\d+$/, '')) ?? []),
    endpoints: (node.Addrs ?? []).flatMap((endpoint) => parseEndpoint(endpoint) ?? []),
    online: node.Online === true,
    expired: node.Expired === true,
    // Go's "no time" is the year 1.
    keyExpiry: keyExpiry > 0 ? keyExpiry : null,
  };
}
