// What we use of tailscaled's replies. Go writes an empty list or map as null.
import * as z from 'zod/mini';
import {
  addressOf,
  type Endpoint,
  familyOf,
  isSingleAddress,
  parseAddress,
  parseCidr,
  parseEndpoint,
} from '../common/address.ts';

export interface TailnetNode {
  /** Stable across renames and new keys, but unique only within its tailnet. */
  readonly id: string;
  /** Its node key, which changes at every login. */
  readonly key: string;
  /** Its MagicDNS name, in lower case and without the final dot. */
  readonly fullName: string;
  /** The node chooses this name itself, so it may be used for suggestions, but never trusted. */
  readonly hostName: string;
  readonly addresses: readonly string[];
  /** Where its tailscaled may be reached from outside the tailnet. A status has these only for our own node. */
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
  /** Tailnet lock has not signed it, so tailscaled admits nothing of it but PeerAPI calls. Only whois reports this. */
  readonly isUnsigned: boolean;
  /** The address under which Tailscale shows us to this node, if that is not our own. Only whois reports this. */
  readonly masquerade: string | null;
  /** The bytes that tailscaled has exchanged with it, if any. Only a status reports this. */
  readonly carried?: { readonly sent: number; readonly received: number };
}

export interface TailnetStatus {
  readonly version: string;
  readonly state: string;
  readonly hasTun: boolean;
  /** What follows our own name in MagicDNS. Empty under a Headscale that has no `base_domain`. */
  readonly suffix: string;
  readonly tailnetName: string;
  readonly homeRegion: string;
  /** Where tailscaled serves its PeerAPI, for Taildrop and an exit node's DNS. */
  readonly peerApiPorts: readonly number[];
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
  PublicKey: optionalText,
  DNSName: optionalText,
  HostName: optionalText,
  TailscaleIPs: optionalList,
  AllowedIPs: optionalList,
  PrimaryRoutes: optionalList,
  OS: optionalText,
  UserID: z.nullish(z.number()),
  Addrs: optionalList,
  InNetworkMap: optionalFlag,
  Relay: optionalText,
  RxBytes: z.nullish(z.number()),
  TxBytes: z.nullish(z.number()),
  ...nodeState,
});

export const statusReply = z.pipe(
  z.object({
    BackendState: z.string(),
    TUN: optionalFlag,
    CurrentTailnet: z.nullish(z.object({ Name: optionalText })),
    Version: optionalText,
    User: z.nullish(z.record(z.string(), userProfile)),
    Self: z.nullish(z.extend(statusNode, { PeerAPIURL: optionalList })),
    Peer: z.nullish(z.record(z.string(), statusNode)),
  }),
  z.transform((status): TailnetStatus => {
    // JSON.parse rounds the 64-bit UserID of each node, so the IDs in these keys must be rounded in the same way.
    const logins = new Map(Object.entries(status.User ?? {}).map(([id, { LoginName }]) => [Number(id), LoginName]));
    const withUser = (node: z.infer<typeof statusNode>): TailnetNode => toNode(node, logins.get(node.UserID ?? 0));
    return {
      version: status.Version ?? '',
      state: status.BackendState,
      hasTun: status.TUN === true,
      // MagicDNSSuffix would be wrong where names have no suffix, since it is then our own name.
      suffix: canonicalName(status.Self?.DNSName ?? '').replace(/^[^.]*\.?/, ''),
      tailnetName: status.CurrentTailnet?.Name ?? '',
      homeRegion: status.Self?.Relay ?? '',
      peerApiPorts: (status.Self?.PeerAPIURL ?? []).flatMap(
        (url) => parseEndpoint(url.replace('http://', ''))?.port ?? [],
      ),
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
      Key: optionalText,
      Name: optionalText,
      Addresses: z.array(z.string()),
      Endpoints: optionalList,
      Hostinfo: z.nullish(z.object({ OS: optionalText })),
      UnsignedPeerAPIOnly: optionalFlag,
      SelfNodeV4MasqAddrForThisPeer: optionalText,
      SelfNodeV6MasqAddrForThisPeer: optionalText,
      ...nodeState,
    }),
    UserProfile: z.nullish(userProfile),
  }),
  z.transform(({ Node, UserProfile }): TailnetNode => {
    const { StableID, Key, Name, Addresses, Endpoints } = Node;
    const asInStatus = { ID: StableID, PublicKey: Key, DNSName: Name, TailscaleIPs: Addresses, Addrs: Endpoints };
    return {
      ...toNode({ ...Node, ...asInStatus, OS: Node.Hostinfo?.OS }, UserProfile?.LoginName),
      isUnsigned: Node.UnsignedPeerAPIOnly === true,
      masquerade: parseAddress(Node.SelfNodeV4MasqAddrForThisPeer ?? Node.SelfNodeV6MasqAddrForThisPeer ?? '') ?? null,
    };
  }),
);

const servedPorts = z.object({ TCP: z.nullish(z.record(z.string(), z.unknown())) });
export const serveConfigReply = z.nullable(
  z.extend(servedPorts, { Foreground: z.nullish(z.record(z.string(), servedPorts)) }),
);

export const prefsReply = z.object({
  ControlURL: optionalText,
  ExitNodeID: optionalText,
  ExitNodeIP: optionalText,
  RouteAll: optionalFlag,
  AdvertiseRoutes: optionalList,
  CorpDNS: optionalFlag,
  ShieldsUp: optionalFlag,
  RunSSH: optionalFlag,
  RunWebClient: optionalFlag,
  AppConnector: z.nullish(z.object({ Advertise: optionalFlag })),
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

export function controlUrlOf({ ControlURL }: Prefs): string {
  const url = (ControlURL ?? '').toLowerCase().replace(/\/+$/, '');
  // Tailscale's own server goes by two names.
  return url === '' || url === 'https://login.tailscale.com' ? 'https://controlplane.tailscale.com' : url;
}

export function canonicalName(name: string): string {
  return name.toLowerCase().replace(/\.$/, '');
}

function toNode(node: z.infer<typeof statusNode>, login: string | null | undefined): TailnetNode {
  const keyExpiry = Date.parse(node.KeyExpiry ?? '');
  return {
    id: node.ID,
    key: node.PublicKey ?? '',
    fullName: canonicalName(node.DNSName ?? ''),
    hostName: node.HostName ?? '',
    addresses: addressesOf(node),
    endpoints: (node.Addrs ?? []).flatMap((endpoint) => parseEndpoint(endpoint) ?? []),
    tags: node.Tags ?? [],
    user: login?.toLowerCase() ?? '',
    os: node.OS ?? '',
    online: node.Online === true,
    expired: node.Expired === true,
    // Go's "no time" is the year 1.
    keyExpiry: keyExpiry > 0 ? keyExpiry : null,
    isUnsigned: false,
    masquerade: null,
    carried: node.TxBytes ? { sent: node.TxBytes, received: node.RxBytes ?? 0 } : undefined,
  };
}

/** TailscaleIPs leaves out a peer's addresses that lie outside Tailscale's own ranges. AllowedIPs has them. */
function addressesOf({ TailscaleIPs, AllowedIPs, PrimaryRoutes }: z.infer<typeof statusNode>): string[] {
  const listed = (TailscaleIPs ?? []).flatMap((address) => parseAddress(address.replace(/\/\d+$/, '')) ?? []);
  const lacks = (cidr: string): boolean => !listed.some((address) => familyOf(address) === familyOf(cidr));
  const others = (AllowedIPs ?? [])
    .filter((cidr) => lacks(cidr) && !PrimaryRoutes?.includes(cidr))
    .flatMap((cidr) => parseCidr(cidr) ?? [])
    .filter(isSingleAddress);
  return [...listed, ...others.map(addressOf)];
}
