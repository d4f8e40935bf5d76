// What is kept of one peer, and how it grows. Every list has a bound, so a record stays below 50 kB.
import * as z from 'zod/mini';
import { printable } from '../../common/text.ts';
import type { PathName } from '../../protocol/messages.ts';

/** The length of each kind of period in milliseconds, and how many are kept. Days are those of UTC. */
export const PERIODS = { hours: { ms: 3_600_000, kept: 48 }, days: { ms: 86_400_000, kept: 90 } } as const;
const DECISIONS_KEPT = 50;
const DECISION_LENGTH = 300;

const amount = z.number().check(z.gte(0));
const unixMs = z.number().check(z.gte(0), z.lte(8e15));
const countersSchema = z.object({ sent: amount, received: amount });
const useSchema = z.extend(countersSchema, { seconds: amount });
const usageSchema = z.object({ tunnel: useSchema, tailscale: useSchema });
const periodsSchema = z.array(z.extend(usageSchema, { at: unixMs }));

export const historySchema = z.object({
  nodeId: z.string(),
  name: z.string(),
  since: unixMs,
  /** When it last had traffic or a decision. */
  activeAt: unixMs,
  total: usageSchema,
  hours: periodsSchema,
  days: periodsSchema,
  decisions: z.array(z.object({ at: unixMs, code: z.string(), text: z.string() })),
  /** The last reading of tailscaled's counters and of each tunnel's, so that a restart of the daemon loses no bytes. */
  readings: z.record(z.string(), countersSchema),
});
export type HistoryRecord = z.infer<typeof historySchema>;
export type Counters = z.infer<typeof countersSchema>;
export type Use = z.infer<typeof useSchema>;
export type Usage = z.infer<typeof usageSchema>;

function noUsage(): Usage {
  return { tunnel: { sent: 0, received: 0, seconds: 0 }, tailscale: { sent: 0, received: 0, seconds: 0 } };
}

export function newRecord(nodeId: string, name: string, at: number): HistoryRecord {
  return { nodeId, name, since: at, activeAt: at, total: noUsage(), hours: [], days: [], decisions: [], readings: {} };
}

/** Counters that are lower than before have begun again. */
export function growth(before: Counters, after: Counters): Counters {
  const hasRestarted = after.sent < before.sent || after.received < before.received;
  return hasRestarted ? after : { sent: after.sent - before.sent, received: after.received - before.received };
}

export function addUse(record: HistoryRecord, path: PathName, use: Partial<Use>, at: number): void {
  const { sent = 0, received = 0, seconds = 0 } = use;
  if (sent + received > 0) record.activeAt = at;
  for (const usage of [record.total, periodOf(record, 'hours', at), periodOf(record, 'days', at)]) {
    usage[path].sent += sent;
    usage[path].received += received;
    usage[path].seconds += seconds;
  }
}

export function addDecision(record: HistoryRecord, code: string, text: string, at: number): void {
  const decision = { at, code, text: printable(text, DECISION_LENGTH) };
  record.activeAt = at;
  record.decisions = [...record.decisions.slice(1 - DECISIONS_KEPT), decision];
}

function periodOf(record: HistoryRecord, kind: keyof typeof PERIODS, at: number): Usage {
  const { ms, kept } = PERIODS[kind];
  const start = at - (at % ms);
  // The clock may have been set back, so this is not always the last one.
  const found = record[kind].findLast((period) => period.at === start);
  if (found) return found;
  const period = { at: start, ...noUsage() };
  record[kind] = [...record[kind].slice(1 - kept), period];
  return period;
}
