// What two daemons with the capability `watch` tell each other on their control connection. docs/protocol.md describes it.
import * as z from 'zod/mini';
import type { Cidr } from '../common/address.ts';
import { familyOf } from '../common/address.ts';
import { mergeNetworks } from '../common/networks.ts';
import { TAILSCALE_MTU } from '../common/packet-sizes.ts';
import type { PortRange } from '../common/ports.ts';
import { mergeRanges } from '../common/ports.ts';
import { cidrSchema, integerSchema, tunnelIdSchema } from '../common/schemas.ts';
import { printable } from '../common/text.ts';
import { testReportSchema } from './messages.ts';

/** Why traffic goes the way that it does. Programs rely on these codes, so each keeps its meaning. */
export const REASON_CODES = [
  'requested',
  'on-demand',
  'starting',
  'closing',
  'untested',
  'unanswered',
  'narrow-path',
  'lossy',
  'delay',
  'slower',
  'trial',
  'measuring',
  'path-dead',
  'repair-failed',
  'wireguard-hung',
  'acls-not-in-force',
  'would-bypass',
  'paused',
  'routes-changed',
  'peer-fell-back',
  'peer-daemon-gone',
] as const;

/** The text is about the tunnel, and reads the same on both hosts. A later version may have codes that this one lacks. */
export const reasonSchema = z.object({
  code: z.catch(z.enum(REASON_CODES), 'peer-fell-back'),
  text: z.pipe(
    z.string(),
    z.transform((text) => printable(text, 400)),
  ),
});
export type Reason = Readonly<z.infer<typeof reasonSchema>>;

const amount = z.number().check(z.gte(0));

/** One direction at one moment: the bytes that the sender had counted, and those of the receiver when it learnt that. */
const markSchema = z.object({ at: amount, sent: amount, received: amount });
export type CounterMark = z.infer<typeof markSchema>;

/** The bytes that this host has sent, and its latest mark of those that it has received. */
const tallySchema = z.object({ sent: amount, mark: z.optional(markSchema) });
export type Tally = z.infer<typeof tallySchema>;

export const MAX_EPOCH = 2 ** 32;

const port = integerSchema(0, 65535);
const networks = z.readonly(z.array(cidrSchema).check(z.minLength(1)));
const portRange = z.readonly(z.tuple([port, port]).check(z.refine(([first, last]) => first <= last)));
const portRanges = z.readonly(z.array(portRange).check(z.minLength(1)));

/** It becomes an nftables rule, and one that nft refused would stop the rules of every tunnel from loading. */
const openingSchema = z
  .object({
    sources: networks.check(z.overwrite<readonly Cidr[]>(mergeNetworks)),
    destinations: networks.check(z.overwrite<readonly Cidr[]>(mergeNetworks)),
    ports: portRanges.check(z.overwrite<readonly PortRange[]>(mergeRanges)),
  })
  .check(z.refine(({ sources, destinations }) => new Set([...sources, ...destinations].map(familyOf)).size === 1));

const gateReportSchema = z.extend(testReportSchema, {
  udp: z.optional(
    z.object({ open: z.readonly(z.array(openingSchema)), epoch: integerSchema(0, MAX_EPOCH), isFull: z.boolean() }),
  ),
  /** The largest packet that the sender's end takes. Without it, that is Tailscale's MTU. */
  mtu: z.optional(integerSchema(TAILSCALE_MTU, 65535)),
});
export type GateReport = z.infer<typeof gateReportSchema>;

export const noticeSchema = z.discriminatedUnion('type', [
  /** Sent whenever any of it changes, and on each new connection. */
  z.object({
    type: z.literal('state'),
    tunnel: tunnelIdSchema,
    /** Absent while the sender's gate is closed. */
    gate: z.optional(gateReportSchema),
    /** Why the sender's own end cannot carry traffic. */
    obstacle: z.optional(reasonSchema),
    /** Rises each time that the sender finds a size of packet that does not get through. */
    sizeLosses: z.optional(amount),
    /** From the leader. `proofs` rises as each proof begins. */
    verdict: z.optional(
      z.object({
        by: z.enum(['tunnel', 'trial', 'tailscale']),
        reason: reasonSchema,
        pathMtu: z.optional(integerSchema(68, 65535)),
        proofs: amount,
      }),
    ),
  }),
  z.object({
    type: z.literal('counters'),
    tunnel: tunnelIdSchema,
    /** The sender's monotonic clock, which a reply repeats in `echo`. */
    at: amount,
    echo: z.optional(amount),
    isBusy: z.boolean(),
    /** WireGuard's own counters. */
    wire: tallySchema,
    /** The pair's traffic by either path. A request has it to ask for it. */
    meter: z.optional(tallySchema),
  }),
]);

export type Notice = z.infer<typeof noticeSchema>;
export type NoticeOf<Type extends Notice['type']> = Extract<Notice, { type: Type }>;
