// What we use of tailscaled's netmap. A field that is always there is required, so that its loss cannot go unnoticed.
import * as z from 'zod/mini';
import { integerSchema } from '../common/schemas.ts';
import { switching } from './known-tailnets.ts';
import { checkShape } from './shapes.ts';

const texts = z.nullish(z.array(z.string()));

const nodeSchema = z.object({
  ID: z.nullish(z.number()),
  StableID: z.string(),
  Key: z.string(),
  Addresses: z.nullable(z.array(z.string())),
  AllowedIPs: texts,
  CapMap: z.nullish(z.record(z.string(), z.unknown())),
  /** The older form of CapMap, which some control servers still send. */
  Capabilities: texts,
  Expired: z.nullish(z.boolean()),
  IsJailed: z.nullish(z.boolean()),
  UnsignedPeerAPIOnly: z.nullish(z.boolean()),
  /** What the node last told the control server of itself. */
  Hostinfo: z.nullish(
    z.object({
      Services: z.nullish(z.array(z.object({ Proto: z.string(), Port: integerSchema(0, 65535) }))),
      UserspaceRouter: z.nullish(z.boolean()),
      AppConnector: z.nullish(z.boolean()),
    }),
  ),
});
export type NetmapNode = z.infer<typeof nodeSchema>;

const netmapSchema = z.object({
  SelfNode: nodeSchema,
  // Of thousands of peers we need a few, so they are checked only once picked.
  Peers: z.nullable(z.custom<(Partial<NetmapNode> | null)[]>(Array.isArray)),
  PacketFilter: z.optional(z.unknown()),
});

export interface Netmap {
  readonly self: NetmapNode;
  readonly peerCount: number;
  readonly packetFilter: unknown;
  peersWhere(isWanted: (peer: Partial<NetmapNode>) => unknown): NetmapNode[];
  /** Every peer's stable ID, by each of its addresses with its prefix length. */
  idsByAddress(): Map<unknown, string | undefined>;
}

/** Throws `UnknownShape`, or the error for a tailscaled that has no netmap just now. */
export function readNetmap(reply: unknown): Netmap {
  if (reply === undefined) throw switching();
  const { SelfNode, Peers, PacketFilter } = checkShape(netmapSchema, reply, 'netmap');
  const peers = Peers ?? [];
  const check = (peer: unknown): NetmapNode => checkShape(nodeSchema, peer, 'netmap.Peers[]');
  // The first peer is always checked. Otherwise, if the peers' shape changed, none would be picked and nobody told.
  peers.slice(0, 1).forEach(check);
  return {
    self: SelfNode,
    peerCount: peers.length,
    packetFilter: PacketFilter,
    peersWhere: (isWanted) => peers.filter((peer) => peer && isWanted(peer)).map(check),
    idsByAddress: () =>
      new Map(peers.flatMap((peer) => [peer?.Addresses ?? []].flat().map((address) => [address, peer?.StableID]))),
  };
}
