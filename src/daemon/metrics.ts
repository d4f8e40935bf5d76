import { PATH_DECISIONS, PUNCH_BUCKETS, type Stats } from '../common/stats.ts';
import { PATH_KINDS, PATHS } from '../protocol/messages.ts';
import type { Use } from '../tunnel/history/record.ts';
import type { PeerHistoryReport } from '../tunnel/history/report.ts';
import { STATES, type TunnelStatus } from '../tunnel/status.ts';
import type { Results } from './local-protocol.ts';

type Sample = readonly [labels: Readonly<Record<string, string>>, value: number, suffix?: string];

/** Prometheus' text format. */
export function formatMetrics(
  { tunnels, exitNode, holds, peers }: Omit<Results['status'], 'ended'>,
  history: readonly PeerHistoryReport[],
  stats: Stats,
  unixMs: number,
): string {
  const perTunnel = (value: (tunnel: TunnelStatus) => number | null, labels: Sample[0] = {}): Sample[] =>
    tunnels.flatMap((tunnel): Sample[] => {
      const number = value(tunnel);
      return number === null ? [] : [[{ ...labelsOf(tunnel), ...labels }, number]];
    });
  // A node that was replaced leaves its name to another, and two series must not have the same labels.
  const byName = new Map(history.toSorted((a, b) => (a.since < b.since ? -1 : 1)).map((each) => [each.peer, each]));
  const perPath = (samples: (use: Use, labels: Sample[0]) => Sample[]): Sample[] =>
    [...byName].flatMap(([peer, usage]) => PATHS.flatMap((path) => samples(usage[path], { peer, path })));
  const outcomes = [...PATH_KINDS.filter((kind) => kind !== 'takeover'), 'failed'];
  const punchCount = [...stats.punches.values()].reduce((sum, count) => sum + count, 0);
  return [
    family(
      'tunnels',
      'gauge',
      'Tunnels in each state.',
      STATES.map((state) => [{ state }, tunnels.filter((tunnel) => tunnel.state === state).length]),
    ),
    family(
      'tunnel_up',
      'gauge',
      'Whether the tunnel carries traffic.',
      perTunnel(({ state }) => Number(state === 'up')),
    ),
    family(
      'tunnel_reason',
      'gauge',
      "Why the tunnel's traffic goes the way that it does.",
      tunnels.map((tunnel) => [{ ...labelsOf(tunnel), code: tunnel.reasonCode }, 1]),
    ),
    family('loss_ratio', 'gauge', 'The share of the bytes sent in the last few seconds that did not arrive.', [
      ...perTunnel(({ outbound }) => outbound.loss, { direction: 'out' }),
      ...perTunnel(({ inbound }) => inbound.loss, { direction: 'in' }),
    ]),
    family(
      'path_mtu_bytes',
      'gauge',
      "The MTU of the encrypted packets' path.",
      perTunnel(({ pathMtu }) => pathMtu),
    ),
    family(
      'tcp_mtu_bytes',
      'gauge',
      "The largest packet that this host's own TCP sends through a transparent tunnel.",
      perTunnel(({ tcpMtu }) => tcpMtu),
    ),
    family(
      'peer_bytes_total',
      'counter',
      'Bytes exchanged with the peer by each path, across tunnels and restarts.',
      perPath(({ sent, received }, labels) => [
        [{ ...labels, direction: 'out' }, sent],
        [{ ...labels, direction: 'in' }, received],
      ]),
    ),
    family(
      'peer_seconds_total',
      'counter',
      "How long the peer's traffic has had each path.",
      perPath(({ seconds }, labels) => [[labels, seconds]]),
    ),
    family(
      'peer_reason',
      'gauge',
      'Why the traffic to an on-demand peer that has a history goes the way that it does.',
      peers
        .filter(({ peer }) => byName.has(peer))
        .map(({ peer, path, reasonCode }) => [{ peer, path, code: reasonCode }, 1]),
    ),
    family(
      'held',
      'gauge',
      'A "down" or a "pause" keeps tunnels with the peer from starting by themselves.',
      [...new Map(holds.map(({ kind, peer }) => [`${kind} ${peer}`, { kind, peer: peer ?? '*' }])).values()].map(
        (labels) => [labels, 1],
      ),
    ),
    family(
      'handshake_age_seconds',
      'gauge',
      'Time since the last handshake.',
      perTunnel(({ lastHandshake }) => (lastHandshake ? (unixMs - Date.parse(lastHandshake)) / 1000 : null)),
    ),
    family(
      'received_bytes_total',
      'counter',
      'Bytes received.',
      perTunnel(({ rxBytes }) => rxBytes),
    ),
    family(
      'sent_bytes_total',
      'counter',
      'Bytes sent.',
      perTunnel(({ txBytes }) => txBytes),
    ),
    family(
      'udp_flows_full',
      'gauge',
      'Whether some UDP goes by Tailscale because a set of flows is full.',
      perTunnel(({ acls, udpReason }) => (acls ? Number(udpReason !== null) : null)),
    ),
    family('exit_node_blocked', 'gauge', 'Whether the kill switch is blocking traffic.', [
      [{}, Number(exitNode?.state === 'blocked')],
    ]),
    family('recoveries_total', 'counter', 'Times that a tunnel was moved to a new path.', [[{}, stats.recoveries]]),
    family('fallbacks_total', 'counter', "Times that a transparent tunnel's traffic went back to Tailscale.", [
      [{}, stats.fallbacks],
    ]),
    family(
      'path_decisions_total',
      'counter',
      'Decisions about on-demand tunnels.',
      PATH_DECISIONS.map((decision) => [{ decision }, stats.pathDecisions[decision]]),
    ),
    family(
      'punches_total',
      'counter',
      'Punches, by the kind of path found.',
      outcomes.map((outcome) => [{ outcome }, stats.punches.get(outcome) ?? 0]),
    ),
    family('punch_duration_seconds', 'histogram', 'How long punches took.', [
      ...PUNCH_BUCKETS.map(
        (bound, index): Sample => [{ le: String(bound) }, stats.punchTimes.within[index] ?? 0, '_bucket'],
      ),
      [{ le: '+Inf' }, punchCount, '_bucket'],
      [{}, stats.punchTimes.sum, '_sum'],
      [{}, punchCount, '_count'],
    ]),
  ].join('');
}

function labelsOf({ interface: name, peer, kind }: TunnelStatus): Sample[0] {
  return { interface: name, peer, kind };
}

function family(name: string, type: string, help: string, samples: readonly Sample[]): string {
  const lines = samples.map(([labels, value, suffix = '']) => {
    const pairs = Object.entries(labels).map(
      ([key, text]) => `${key}="${text.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`,
    );
    return `wirescale_${name}${suffix}${pairs.length > 0 ? `{${pairs.join(',')}}` : ''} ${value}\n`;
  });
  return `# HELP wirescale_${name} ${help}\n# TYPE wirescale_${name} ${type}\n${lines.join('')}`;
}
