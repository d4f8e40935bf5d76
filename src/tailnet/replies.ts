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
  readonly tags: readonly string[];
  /** Its owner's login name, in lower case. */
  readonly user: string;
  /** Empty if tailscaled does not say. */
  readonly os: string;
  readonly online: boolean;
  readonly expired: boolean;
  /** Unix time in milliseconds. */
  readonly keyExpiry: number | null;
}

export interface TailnetStatus {
  readonly version: string;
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
const nodeState = { Online: optionalFlag, Expired: optionalFlag, KeyExpiry: optionalText, Tags: optionalList };
const userProfile = z.object({ LoginName: optionalText });

const statusNode = z.object({
  ID: z.string(),
  DNSName: optionalText,
  HostName: optionalText,
  TailscaleIPs: optionalList,
  OS: optionalText,
  UserID: z.nullish(z.number()),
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
    Version: optionalText,
    User: z.nullish(z.record(z.string(), userProfile)),
    Self: z.nullish(statusNode),
    Peer: z.nullish(z.record(z.string(), statusNode)),
  }),
  z.transform((status): TailnetStatus => {
    // User IDs have 64 bits, so keys and values must both be rounded to meet.
    const logins = new Map(Object.entries(status.User ?? {}).map(([id, { LoginName }]) => [Number(id), LoginName]));
    const withUser = (node: z.infer<typeof statusNode>): TailnetNode => toNode(node, logins.get(node.UserID ?? 0));
    return {
      version: status.Version ?? '',
      state: status.BackendState,
      hasTun: status.TUN === true,
      suffix: canonicalName(status.MagicDNSSuffix ?? ''),
      homeRegion: status.Self?.Relay ?? '',
      self: status.Self ? withUser(status.Self) : undefined,
      peers: Object.values(status.Peer ?? {})
        .filter((peer) => peer.InNetworkMap)
        .map(withUser),
    };
  }),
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
    UserProfile: z.nullish(userProfile),
  }),
  z.transform(({ Node, UserProfile }) =>
    toNode(
      { ...Node, ID: Node.StableID, DNSName: Node.Name, TailscaleIPs: Node.Addresses, Addrs: Node.Endpoints },
      UserProfile?.LoginName,
    ),
  ),
);

export const serveConfigReply = z.nullable(
  z.object({
    TCP: z.nullish(z.record(z.string(), z.unknown())),
    Foreground: z.nullish(z.record(z.string(), z.object({ TCP: z.nullish(z.record(z.string(), z.unknown())) }))),
  }),
);

export const prefsReply = z.object({
  ControlURL: optionalText,
  ExitNodeID: optionalText,
  ExitNodeIP: optionalText,
  CorpDNS: optionalFlag,
  ShieldsUp: optionalFlag,
  RunSSH: optionalFlag,
  RunWebClient: optionalFlag,
  NetfilterMode: z.nullish(z.int()),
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

function toNode(node: z.infer<typeof statusNode>, login: string | null | undefined): TailnetNode {
  const keyExpiry = Date.parse(node.KeyExpiry ?? '');
  return {
    id: node.ID,
    fullName: canonicalName(node.DNSName ?? ''),
    hostName: node.HostName ?? '',
    addresses: (node.TailscaleIPs ?? []).flatMap((address) => parseAddress(address.replace(/\/\d+$/, '')) ?? []),
    endpoints: (node.Addrs ?? []).flatMap((endpoint) => parseEndpoint(endpoint) ?? []),
    tags: node.Tags ?? [],
    user: login?.toLowerCase() ?? '',
    os: node.OS ?? '',
    online: node.Online === true,
    expired: node.Expired === true,
    // Go's "no time" is the year 1.
    keyExpiry: keyExpiry > 0 ? keyExpiry : null,
  };
}
