import * as z from 'zod/mini';
import { addressOf, lengthOf, ofFamily, singleAddress } from '../../common/address.ts';
import {
  addressSchema,
  cidrSchema,
  endpointSchema,
  interfaceSchema,
  keySchema,
  portSchema,
  tunnelIdSchema,
} from '../../common/schemas.ts';
import { overridableSchema, overridesSchema } from '../../config/overrides.ts';
import type { PeerSettings } from '../../config/peer-keys.ts';
import type { DeviceState } from '../../host/wireguard/device.ts';
import { LIFESPANS, PATH_KINDS, parametersSchema, TUNNEL_KINDS } from '../../protocol/messages.ts';
import { EXIT_OUTER_MARK, OUTER_MARK } from '../../routing/numbers.ts';
import type { OwnPort } from '../../routing/own-packets.ts';
import type { TunnelRouting } from '../../routing/tunnel-routes.ts';
import type { Path, PathInfo } from '../../traversal/path.ts';
import type { LiveState, TeardownCause } from './states.ts';

const texts = z.readonly(z.array(z.string()));
const cidrs = z.readonly(z.array(cidrSchema));

const settingsSchema: z.ZodMiniType<PeerSettings> = z.object({
  Address: cidrs,
  PrivateKey: z.nullable(keySchema),
  ListenPort: z.nullable(z.int()),
  DNS: texts,
  Table: z.union([z.enum(['auto', 'off']), z.int()]),
  MTU: z.nullable(z.int()),
  FwMark: z.nullable(z.int()),
  PreUp: texts,
  PostUp: texts,
  PreDown: texts,
  PostDown: texts,
  PublicKey: z.nullable(keySchema),
  PresharedKey: z.nullable(keySchema),
  AllowedIPs: cidrs,
  Endpoint: z.nullable(z.string()),
  PersistentKeepalive: z.int(),
  ...overridableSchema.shape,
  interface: z.nullable(interfaceSchema),
  legacy: z.boolean(),
});

/** What a tunnel is, apart from its state. These fields are saved as they are, so their names cannot change. */
export const tunnelFields = z.object({
  /** The same on both hosts. */
  id: tunnelIdSchema,
  kind: z.enum(TUNNEL_KINDS),
  /** Why this host has it: a command, daemon.ini, or the peer's request. That stays the same whoever makes it again. */
  origin: z.enum(['command', 'auto', 'peer']),
  lifespan: z._default(z.enum(LIFESPANS), 'lasting'),
  /** Under the name that root consented to, even if the peer has been renamed since. */
  peer: z.object({ id: z.string(), name: z.string(), address: addressSchema }),
  interface: interfaceSchema,
  /** What `%s` in the peer file stands for. */
  suffix: z.int(),
  overrides: overridesSchema,
  /** One of the two hosts wants it back after any outage. */
  persistent: z.boolean(),
  /** What the peer said of its end. */
  theirs: z.pick(parametersSchema, {
    addresses: true,
    keepalive: true,
    forwards: true,
    masquerades: true,
    isUserspace: true,
    capabilities: true,
  }),
  remoteInterface: interfaceSchema,
  /** As they were when the tunnel came up. Later edits of the peer file do not change them. */
  settings: settingsSchema,
  keys: z.object({
    private: keySchema,
    peerPublic: keySchema,
    preshared: keySchema,
    /** If `preshared` is post-quantum: the key that it would have been otherwise, and when it was made, in Unix time. */
    classical: z.optional(keySchema),
    madeAt: z.optional(z.number()),
    /** During a renewal, and after one that was cut short: the key that the peer may have instead. */
    other: z.optional(keySchema),
  }),
  backend: z.enum(['kernel', 'userspace']),
  dnsTool: z.nullable(z.enum(['resolved', 'resolvconf'])),
  path: z.object({
    port: portSchema,
    endpoint: endpointSchema,
    kind: z.enum(PATH_KINDS),
    mtu: z.int(),
    isFixed: z.boolean(),
    isMapped: z.boolean(),
    uplink: z.optional(z.string()),
  }),
  /** Set if the peer runs the Python original, which must be told its own port in a recovery. */
  legacy: z.nullable(z.object({ remotePort: portSchema })),
  /** Unix time in milliseconds. */
  createdAt: z.number(),
  /** An Up hook has begun or the tunnel came up, so the Down hooks have something to undo. */
  owesDownHooks: z.boolean(),
});

/** A tunnel that has a link on this host. Only the registry changes one. */
export interface Tunnel extends Readonly<z.infer<typeof tunnelFields>> {
  /** The initiator is the host that sent the offer. */
  readonly role: 'initiator' | 'responder';
  readonly state: LiveState;
}

/** Drops the functions of a path that was just found. */
export function pathInfoOf(path: Path): PathInfo {
  return tunnelFields.shape.path.parse(path);
}

/** A hook or another program may have given WireGuard some other key. */
export function hasPostQuantumKey({ keys }: Tunnel, device: Pick<DeviceState, 'presharedKey'> | undefined): boolean {
  return keys.classical !== undefined && (keys.other !== undefined || device?.presharedKey === keys.preshared);
}

export function isTransparent({ kind }: Pick<Tunnel, 'kind'>): boolean {
  return kind === 'transparent';
}

/** An Endpoint in the peer file is root's choice, and a port that was taken from tailscaled leads only to its own path. */
export function mayMoveToLan({ path, settings, legacy }: Tunnel): boolean {
  return path.kind !== 'takeover' && !settings.Endpoint && !legacy;
}

/** Deleting a link counts as a `down`, except that only a real `down` ends a persistent tunnel. */
export function linkLost({ persistent }: Tunnel, how: 'deleted' | 'crashed'): TeardownCause {
  if (how === 'crashed') return { kind: 'crashed', reason: 'its wireguard-go died' };
  return { kind: persistent ? 'lost' : 'final', reason: 'its interface was deleted' };
}

/** The two ends' addresses inside the tunnel. */
export function innerAddresses({ settings, theirs }: Tunnel): { from: string; to: string } {
  return matchingAddresses(settings.Address.map(addressOf), theirs.addresses);
}

/** Both hosts arrive at the same pair: IPv4 if each has it. */
export function matchingAddresses(ours: readonly string[], theirs: readonly string[]): { from: string; to: string } {
  const family = [ours, theirs].every((addresses) => ofFamily(4, addresses).length > 0) ? 4 : 6;
  return { from: ofFamily(family, ours)[0] ?? '', to: ofFamily(family, theirs)[0] ?? '' };
}

export function routingOf({
  interface: name,
  kind,
  lifespan,
  settings,
  theirs,
}: Pick<Tunnel, 'interface' | 'kind' | 'lifespan' | 'settings'> & Partial<Pick<Tunnel, 'theirs'>>): TunnelRouting {
  // A benchmark's tunnel never becomes the exit node, so a /0 gives it no route to the peer.
  const toPeer = (lifespan === 'bench' && theirs?.addresses.map(singleAddress)) || [];
  return {
    interface: name,
    isTransparent: kind === 'transparent',
    // A transparent tunnel's addresses stay on Tailscale's link.
    addresses: kind === 'transparent' ? [] : settings.Address,
    allowedIps: [...settings.AllowedIPs, ...toPeer],
    table: settings.Table,
  };
}

export function ownPortOf({ path, settings }: Tunnel): OwnPort {
  return { port: path.port, uplink: path.uplink, fwMark: settings.FwMark };
}

export function hasDefaultRoute({ AllowedIPs, Table }: PeerSettings): boolean {
  return Table !== 'off' && AllowedIPs.some((network) => lengthOf(network) === 0);
}

/** The fwmark must not change if a PostUp hook may have built it into rules, as wg-quick's kill switch does. */
export function hasFixedMark({ settings }: Tunnel): boolean {
  return settings.FwMark !== null || settings.PostUp.length > 0;
}

/** The fwmark that the tunnel's encrypted packets start with. */
export function outerMarkOf(tunnel: Tunnel): number {
  return (
    tunnel.settings.FwMark ?? (hasFixedMark(tunnel) && hasDefaultRoute(tunnel.settings) ? EXIT_OUTER_MARK : OUTER_MARK)
  );
}
