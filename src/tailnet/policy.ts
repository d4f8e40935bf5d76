import * as z from 'zod/mini';
import { addressOf, type Cidr, familyOf, parseCidr } from '../common/address.ts';
import { WirescaleError } from '../common/errors.ts';
import { parseJson } from '../common/schemas.ts';
import { createFilterParser, type FilterParser, NOTHING_PERMITTED, type Permissions } from './packet-filter.ts';
import { prefsReply } from './replies.ts';

const RUNNING = 6;
const NETFILTER_ON = 2;
const SSH_PORT = 22;
const WEB_CLIENT_PORT = 5252;

const nodeSchema = z.object({
  StableID: z.string(),
  Addresses: z.nullish(z.array(z.string())),
  CapMap: z.nullish(z.record(z.string(), z.unknown())),
  IsJailed: z.nullish(z.boolean()),
  UnsignedPeerAPIOnly: z.nullish(z.boolean()),
});
const selfSchema = z.extend(nodeSchema, {
  Hostinfo: z.nullish(z.object({ Services: z.nullish(z.array(z.object({ Proto: z.string(), Port: z.int() }))) })),
});
const snapshotSchema = z.object({
  State: z.nullish(z.int()),
  Prefs: prefsReply,
  // Of thousands of peers we need a few, so they are checked only once picked.
  NetMap: z.nullish(
    z.object({
      SelfNode: selfSchema,
      Peers: z.nullish(z.custom<Partial<Node>[]>(Array.isArray)),
      PacketFilter: z.unknown(),
    }),
  ),
});
type Node = z.infer<typeof nodeSchema>;

/** One address family between us and a peer. */
export interface Lane {
  readonly self: string;
  readonly peer: string;
  readonly permissions: Permissions;
}

/** What tailscaled would enforce, for some of our peers. */
export interface Policy {
  readonly lanes: ReadonlyMap<string, readonly Lane[]>;
  /** TCP ports that tailscaled answers in its own process, before the kernel sees the packet. */
  readonly ownPorts: readonly number[];
  readonly nodeCount: number;
}

/** Throws if the policy cannot be known, or is not Tailscale's alone to enforce. */
export function readPolicy(
  snapshot: string,
  peerIds: ReadonlySet<string>,
  parseFilter: FilterParser = createFilterParser(),
): Policy {
  const { State, Prefs, NetMap } = parseJson(snapshotSchema, snapshot) ?? {};
  const filter = parseFilter(NetMap ? NetMap.PacketFilter : null);
  if (!Prefs || !filter)
    throw unfit("tailscaled's packet filter is in a form that this version cannot read", 'Update wirescale.');
  if (State !== RUNNING || !NetMap) throw unfit('Tailscale is not running', 'Run "tailscale up".');
  if (Prefs.NetfilterMode !== NETFILTER_ON) {
    throw unfit(
      'Tailscale leaves the firewall to you, so its rules may treat a tunnel differently',
      'Run "tailscale set --netfilter-mode=on".',
    );
  }
  const peers = NetMap.Peers ?? [];
  // tailscaled throws away a whole filter that lets an unsigned node in.
  const isVoid =
    Prefs.ShieldsUp ||
    peers.some((peer) => peer?.UnsignedPeerAPIOnly && filter.admitsAny(networksOf(nodeSchema.safeParse(peer).data)));

  const lanesTo = (peer: Node): Lane[] =>
    addressesOf(peer).flatMap((address) => {
      const self = addressesOf(NetMap.SelfNode).find((own) => familyOf(own) === familyOf(address));
      if (!self) return [];
      const permissions =
        isVoid || peer.IsJailed ? NOTHING_PERMITTED : filter.permissions(address, Object.keys(peer.CapMap ?? {}), self);
      return [{ self, peer: address, permissions }];
    });
  const wanted = peers
    .filter((peer) => peerIds.has(peer?.StableID ?? ''))
    .flatMap((peer) => nodeSchema.safeParse(peer).data ?? []);
  const peerApi = (NetMap.SelfNode.Hostinfo?.Services ?? [])
    .filter(({ Proto }) => /^peerapi[46]$/.test(Proto))
    .map(({ Port }) => Port);
  return {
    lanes: new Map(wanted.map((peer) => [peer.StableID, lanesTo(peer)])),
    ownPorts: [...peerApi, ...(Prefs.RunSSH ? [SSH_PORT] : []), ...(Prefs.RunWebClient ? [WEB_CLIENT_PORT] : [])],
    nodeCount: peers.length,
  };
}

function networksOf(node: Node | undefined): Cidr[] {
  return (node?.Addresses ?? []).flatMap((text) => parseCidr(text) ?? []);
}

function addressesOf(node: Node): string[] {
  return networksOf(node).map(addressOf);
}

export function unfit(reason: string, hint: string): WirescaleError {
  return new WirescaleError('host-unfit', `This host cannot have a transparent tunnel: ${reason}.`, { hint });
}
