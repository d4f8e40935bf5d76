// What the CLI and the daemon say on the UNIX sockets: one request, any number of notes, one outcome.
import * as z from 'zod/mini';
import type { Explanation } from '../common/errors.ts';
import { integerSchema, interfaceSchema } from '../common/schemas.ts';
import { overridesSchema } from '../config/overrides.ts';
import type { BenchResult } from '../features/bench/figures.ts';
import type { Finding } from '../features/doctor/finding.ts';
import { type ExitStatus, exitOptionsSchema } from '../features/exit-node/role.ts';
import type { PeerStatus } from '../features/on-demand/peer-status.ts';
import type { HoldStatus } from '../features/pause/feature.ts';
import type { PingResult } from '../features/ping/feature.ts';
import type { SurveyedPeer } from '../features/survey/feature.ts';
import { MAX_PAUSE_SECONDS, MAX_PINGS, MAX_RUN_SECONDS } from '../protocol/limits.ts';
import type { PeerHistoryReport } from '../tunnel/history/report.ts';
import type { EndedStatus, TunnelStatus } from '../tunnel/status.ts';

const name = z.string();

export const requestSchema = z.discriminatedUnion('command', [
  z.object({
    command: z.literal('upgrade'),
    peer: name,
    settings: overridesSchema,
    suffixNumber: z.optional(integerSchema(0, 9999)),
    remoteInterface: z.optional(interfaceSchema),
  }),
  /** A null name means every tunnel. */
  z.object({
    command: z.literal('down'),
    name: z.nullable(name),
    more: z.optional(z.array(name)),
    suspend: z.boolean(),
    /** wirescale is being removed, so no hold is saved. */
    isUninstalling: z.optional(z.boolean()),
  }),
  /** No names mean every peer. */
  z.object({
    command: z.literal('pause'),
    names: z.array(name),
    seconds: z.optional(integerSchema(1, MAX_PAUSE_SECONDS)),
  }),
  z.object({ command: z.literal('resume'), names: z.array(name) }),
  z.object({ command: z.literal('recover'), name }),
  z.object({ command: z.literal('exit-use'), name, options: exitOptionsSchema, force: z.boolean() }),
  z.object({ command: z.literal('exit-stop') }),
  z.object({ command: z.literal('sync') }),
  z.object({ command: z.literal('reload') }),
  z.object({ command: z.literal('peers') }),
  z.object({ command: z.literal('examine'), peer: z.nullable(name) }),
  z.object({ command: z.literal('bench'), name, seconds: integerSchema(1, MAX_RUN_SECONDS) }),
  z.object({ command: z.literal('survey'), names: z.array(name) }),
  z.object({ command: z.literal('ping'), name, count: integerSchema(1, MAX_PINGS) }),
  z.object({ command: z.literal('history'), name: z.optional(name) }),
  z.object({ command: z.literal('metrics') }),
  z.object({ command: z.literal('status'), names: z.optional(z.array(name)) }),
  z.object({ command: z.literal('log') }),
  z.object({ command: z.literal('pid') }),
]);

export type Request = z.infer<typeof requestSchema>;
export type Command = Request['command'];
export type RequestOf<C extends Command> = Extract<Request, { command: C }> & { command: C };

export interface ExitChange {
  readonly changed: boolean;
  /** The interface that has stopped being the exit node. */
  readonly deactivated: string | null;
  readonly exitNode: ExitStatus | null;
}

export interface Results {
  readonly upgrade: { readonly changed: boolean; readonly tunnel: TunnelStatus };
  readonly down: { readonly changed: boolean; readonly removed: readonly string[]; readonly held: readonly string[] };
  readonly pause: readonly HoldStatus[];
  readonly resume: readonly HoldStatus[];
  readonly recover: { readonly tunnel: TunnelStatus };
  readonly status: {
    readonly version: 1;
    readonly tunnels: readonly TunnelStatus[];
    readonly ended: readonly EndedStatus[];
    readonly exitNode: ExitStatus | null;
    readonly holds: readonly HoldStatus[];
    readonly peers: readonly PeerStatus[];
  };
  readonly 'exit-use': ExitChange;
  readonly 'exit-stop': ExitChange;
  readonly sync: ExitChange;
  readonly reload: null;
  /** The names of the peers that are online and run Linux. */
  readonly peers: readonly string[];
  readonly examine: readonly Finding[];
  readonly bench: BenchResult;
  readonly survey: readonly SurveyedPeer[];
  readonly ping: PingResult;
  readonly history: { readonly version: 1; readonly peers: readonly PeerHistoryReport[] };
  readonly metrics: string;
  /** The last lines of the daemon's log. */
  readonly log: readonly string[];
  readonly pid: { readonly pid: number; readonly version: string };
}

export type Reply<Result = unknown> = { readonly id: string } & (
  | { readonly type: 'step' | 'warning'; readonly message: string }
  | { readonly type: 'result'; readonly result: Result }
  | ({ readonly type: 'error' } & Explanation)
);
