// The peer protocol, which docs/protocol.md describes. Unknown fields are dropped, so new ones can be added.

import * as z from 'zod/mini';
import {
  addressSchema,
  endpointSchema,
  integerSchema,
  interfaceSchema,
  keySchema,
  portSchema,
  requestIdSchema,
  tunnelIdSchema,
} from '../common/schemas.ts';
import { MAX_ADDRESSES, MAX_CANDIDATES, MAX_CAPABILITIES, MAX_RUN_SECONDS, MAX_TUNNELS_PER_PEER } from './limits.ts';

export const TUNNEL_KINDS = ['configured', 'transparent'] as const;
export type TunnelKind = (typeof TUNNEL_KINDS)[number];

/** A tunnel stays until it is taken down, or while it is busy and not the slower path, or for the length of one `bench`. */
export const LIFESPANS = ['lasting', 'on-demand', 'bench'] as const;
export type Lifespan = (typeof LIFESPANS)[number];

/** The two ways that traffic can take between a pair of hosts. */
export const PATHS = ['tailscale', 'tunnel'] as const;
export type PathName = (typeof PATHS)[number];

/** Which way load flows, as seen from the host that measures. */
export const LOADS = ['send', 'receive', 'both'] as const;
export type Load = (typeof LOADS)[number];

/** How a path was found, best first. */
export const PATH_KINDS = ['lan', 'ipv6', 'fixed', 'mapped', 'punch', 'takeover'] as const;
export type PathKind = (typeof PATH_KINDS)[number];

/**
 * An easy NAT gives a socket one public port for all destinations. A hard one gives it a new port for each.
 * `unsure`: the NAT changed the port, and only one STUN server answered. `unknown`: no server answered.
 */
export const NAT_KINDS = ['none', 'easy', 'hard', 'unsure', 'unknown'] as const;
export type NatKind = (typeof NAT_KINDS)[number];

const listOf = <T extends z.ZodMiniType>(item: T, max: number): z.ZodMiniArray<T> =>
  z.array(item).check(z.maxLength(max));

// A later version may know more kinds; they only rank and describe, so an unknown one does no harm.
const pathKind = z.catch(z.enum(PATH_KINDS), 'punch');
const natKind = z.catch(z.enum(NAT_KINDS), 'unknown');

/** See capabilities.ts. Names that this version does not know are kept, and ignored. */
const capabilities = z.optional(z.readonly(listOf(z.string().check(z.maxLength(40)), MAX_CAPABILITIES)));

/** What one side brings to a tunnel. */
export const parametersSchema = z.object({
  interface: interfaceSchema,
  addresses: listOf(addressSchema, MAX_ADDRESSES),
  publicKey: keySchema,
  /** Shows which PresharedKey its file holds without telling it; null if it holds none. */
  pskProof: z.nullable(keySchema),
  /** Seconds between its heartbeats while the tunnel is idle; 0 if it sends none. */
  keepalive: integerSchema(0, 65535),
  persist: z.boolean(),
  /** What it does with packets that are not for itself, which matters to a host that wants it as an exit node. */
  forwards: z.boolean(),
  masquerades: z.boolean(),
  /** Its WireGuard is wireguard-go. Version 2.0.0 does not say. */
  isUserspace: z.optional(z.boolean()),
  capabilities,
});

/** A `recover` with a task asks for that instead of a check of the path. The `challenge` repeats the task to agree to it. */
const recoveryTask = z.catch(z.optional(z.enum(['find-lan', 'renew-key'])), undefined);
/** The capability `sent`, in the form that version 2.1.0 reads. */
const saysSent = z.optional(z.boolean());
export type RecoveryTask = NonNullable<z.infer<typeof recoveryTask>>;

/** X-Wing's public key and its ciphertext, in base64. They have 1,216 and 1,120 bytes. */
const kemKey = z.string().check(z.regex(/^[A-Za-z0-9+/]{1622}==$/));
const kemReply = z.object({ ciphertext: z.string().check(z.regex(/^[A-Za-z0-9+/]{1494}==$/)), proof: keySchema });
export type KemReply = z.infer<typeof kemReply>;

/** Why the daemon ends a tunnel by itself. */
const reason = z.optional(z.string());

const amount = z.number().check(z.gte(0));

/** What one host saw during a run of load. */
const observationSchema = z.object({
  /** Of the load that it received, in each part of the run. */
  bitsPerSecond: listOf(amount, 16),
  /** What it received from the peer meanwhile, apart from the load. Only version 2.1.0 reads this, and only from its peer. */
  otherBitsPerSecond: amount,
  /** How many of the whole host's processors were busy. */
  busyCores: amount,
  /** The daemon's own CPU, and not the path, limited the rate. */
  isSaturated: z.boolean(),
});
export type Observation = z.infer<typeof observationSchema>;

export const messageSchema = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('offer'),
    request: requestIdSchema,
    kind: z.enum(TUNNEL_KINDS),
    /** Nobody typed a command for it. */
    isAutomatic: z.boolean(),
    /** Root has asked for a transparent tunnel by name, so a peer file is no obstacle. */
    ignoresFiles: z.optional(z.boolean()),
    lifespan: z.catch(z.optional(z.enum(LIFESPANS)), undefined),
    /** A tunnel that is made again keeps its id. */
    tunnel: tunnelIdSchema,
    secret: keySchema,
    /** Asks for a post-quantum preshared key. */
    kem: z.optional(kemKey),
    terms: parametersSchema,
    expectInterface: z.nullable(interfaceSchema),
    /** The tunnels that the initiator still has with the responder. */
    existing: listOf(tunnelIdSchema, MAX_TUNNELS_PER_PEER),
  }),
  z.object({ type: z.literal('answer'), terms: parametersSchema, kem: z.optional(kemReply) }),
  z.object({ type: z.literal('crossed') }),

  z.object({
    type: z.literal('candidates'),
    port: portSchema,
    nat: natKind,
    mayOpenMany: z.boolean(),
    mayProbeMany: z.boolean(),
    candidates: listOf(z.extend(endpointSchema, { kind: pathKind }), MAX_CANDIDATES),
  }),
  z.object({ type: z.literal('primed') }),
  z.object({ type: z.literal('select'), sequence: integerSchema(0, 65535), kind: pathKind }),
  z.object({ type: z.literal('retry') }),

  /** After a failed punch: whether it may take tailscaled's port, and whether Tailscale has a direct path. */
  z.object({ type: z.literal('last-resort'), isAllowed: z.boolean(), isDirect: z.boolean() }),
  z.object({ type: z.literal('my-turn') }),
  z.object({ type: z.literal('go') }),

  /** With the largest MTU that its end of the tunnel can have. */
  z.object({ type: z.literal('listening'), mtu: integerSchema(68, 65535) }),
  z.object({ type: z.literal('routed') }),
  /** After a trial's punch, it has the MTU that the sender found for the packets that came to it. */
  z.object({
    type: z.literal('done'),
    ranHooks: z.optional(z.boolean()),
    pathMtu: z.optional(integerSchema(68, 65535)),
  }),
  z.object({ type: z.literal('commit') }),

  z.object({
    type: z.literal('recover'),
    request: requestIdSchema,
    tunnel: tunnelIdSchema,
    nonce: keySchema,
    /** Look for a new path even if the present one works. */
    force: z.boolean(),
    task: recoveryTask,
    saysSent,
    capabilities,
  }),
  z.object({
    type: z.literal('challenge'),
    nonce: keySchema,
    proof: keySchema,
    task: recoveryTask,
    saysSent,
    capabilities,
  }),
  z.object({ type: z.literal('proof'), proof: keySchema }),
  /** It has sent enough heartbeats for the peer to judge by. */
  z.object({ type: z.literal('sent') }),
  z.object({ type: z.literal('heard'), heard: z.boolean() }),
  /** Where its WireGuard listens. */
  z.object({ type: z.literal('port'), port: portSchema }),
  /** `held` names the preshared keys that the sender has, and `common` one of those that the peer has too. */
  z.object({ type: z.literal('renew'), kem: kemKey, held: listOf(keySchema, 2) }),
  z.object({ type: z.literal('renewed'), kem: kemReply, common: keySchema }),

  /** Unless it is final, the tunnel may be made again. */
  z.object({ type: z.literal('down'), request: requestIdSchema, tunnel: tunnelIdSchema, final: z.boolean(), reason }),
  z.object({ type: z.literal('gone') }),
  /** The sender no longer needs a tunnel that nobody there asked to keep. The answer is `willing` or `kept`. */
  z.object({
    type: z.literal('release'),
    request: requestIdSchema,
    tunnel: tunnelIdSchema,
    isSlower: z.boolean(),
    reason,
  }),
  z.object({ type: z.literal('kept') }),

  /** Asks whether the peer would consent to a tunnel and, if so, goes on to a punch whose path is not used. */
  z.object({
    type: z.literal('trial'),
    request: requestIdSchema,
    kind: z.enum(TUNNEL_KINDS),
    secret: keySchema,
    /** No punch is to follow. Versions before 2.2 begin one all the same, and drop it when the caller hangs up. */
    isQuery: z.optional(z.boolean()),
  }),
  z.object({ type: z.literal('version'), version: z.string().check(z.regex(/^[\w.+-]{1,40}$/)) }),
  /** In answer to a query, it says whether the sender has only wireguard-go. */
  z.object({ type: z.literal('willing'), isUserspace: z.optional(z.boolean()) }),

  z.object({ type: z.literal('measure'), request: requestIdSchema, tunnel: tunnelIdSchema }),
  z.object({
    type: z.literal('load'),
    load: z.enum(LOADS),
    ms: integerSchema(100, MAX_RUN_SECONDS * 1000),
  }),
  z.object({ type: z.literal('loaded'), observation: observationSchema }),

  /** Measuring with iperf3, which is all that version 2.0.0 can do. */
  z.object({ type: z.literal('bench'), request: requestIdSchema, tunnel: tunnelIdSchema }),
  z.object({ type: z.literal('serve'), via: z.enum(PATHS) }),
  z.object({ type: z.literal('serving') }),
  z.object({ type: z.literal('stop') }),
  z.object({ type: z.literal('served'), cpuSeconds: z.number().check(z.gte(0)) }),

  z.object({ type: z.literal('error'), code: z.string(), message: z.string(), hint: z.string() }),
]);

/** Whether a host takes routed traffic through its tunnels: `off` by its setting, `userspace` if tailscaled does the routing. */
const routeSupportSchema = z.catch(z.enum(['yes', 'off', 'userspace', 'flowtable']), 'off');
export type RouteSupport = z.infer<typeof routeSupportSchema>;

/** What a host says of itself in a test connection through a transparent tunnel. */
export const testReportSchema = z.object({
  /** The TCP ports that its tailscaled serves itself. */
  ports: z.readonly(z.array(portSchema)),
  /** Version 2.0.0 sends neither of these two. */
  routes: z.optional(routeSupportSchema),
  /** How long its lease lasts at present, which is longer on a host that is short of CPU. */
  leaseSeconds: z.catch(z.optional(integerSchema(1, 60)), undefined),
});
export type TestReport = z.infer<typeof testReportSchema>;
/** `declined`: the peer's daemon took the call, but cannot take our traffic. */
export type TestResult = TestReport | 'declined' | 'unanswered';

export type Message = z.infer<typeof messageSchema>;
export type MessageType = Message['type'];
export type MessageOf<Type extends MessageType> = Extract<Message, { type: Type }>;
export type TunnelParameters = z.infer<typeof parametersSchema>;
