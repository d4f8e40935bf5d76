import { splitId } from '../../tailnet/node-id.ts';
import type { HistoryRecord, Usage, Use } from './record.ts';

/** One entry of `wirescale history --json`. Every user may read it. */
export interface PeerHistoryReport extends Usage {
  readonly peer: string;
  readonly peerId: string;
  readonly since: string;
  /** Oldest first. A period in which the daemon did not run, or the peer was offline, may be missing. */
  readonly hours: readonly (Usage & { readonly at: string })[];
  readonly days: readonly (Usage & { readonly at: string })[];
  readonly decisions: readonly { readonly at: string; readonly code: string; readonly text: string }[];
}

export function reportOn({ nodeId, name, since, total, hours, days, decisions }: HistoryRecord): PeerHistoryReport {
  const time = (unixMs: number): string => new Date(unixMs).toISOString();
  const whole = (use: Use): Use => ({ ...use, seconds: Math.floor(use.seconds) });
  const usage = ({ tunnel, tailscale }: Usage): Usage => ({ tunnel: whole(tunnel), tailscale: whole(tailscale) });
  const periods = (some: HistoryRecord['hours']): PeerHistoryReport['hours'] =>
    some.toSorted((a, b) => a.at - b.at).map((period) => ({ at: time(period.at), ...usage(period) }));
  return {
    peer: name,
    peerId: splitId(nodeId).stableId,
    since: time(since),
    ...usage(total),
    hours: periods(hours),
    days: periods(days),
    decisions: decisions.map((decision) => ({ ...decision, at: time(decision.at) })),
  };
}
