import { formatBytes, formatDuration, printable } from '../common/text.ts';
import { PERIODS, type Use } from '../tunnel/history/record.ts';
import type { PeerHistoryReport } from '../tunnel/history/report.ts';
import { query } from './client.ts';
import { formatTable, terminalWidth } from './layout.ts';
import { print, printJson } from './output.ts';

const LABELS = { tunnel: 'tunnel', tailscale: 'Tailscale' } as const;
const PATHS = ['tunnel', 'tailscale'] as const;
const LEVELS = '▁▂▃▄▅▆▇█';
const CHART_COLUMNS = 48;
/** Where several peers are shown. */
const DECISIONS_SHOWN = 5;

export async function history(name: string | undefined, { json }: { json?: boolean }): Promise<void> {
  const { result } = await query({ command: 'history', name });
  if (json) return printJson(result);
  const blocks = result.peers.map((peer) => formatHistory(peer, Date.now(), name ? undefined : DECISIONS_SHOWN));
  print(blocks.join('\n\n\n') || `There is no history${name ? ` of ${printable(name, 80)}` : ''} yet.`);
}

export function formatHistory(report: PeerHistoryReport, now: number, decisionsShown?: number): string {
  const { peer, since, decisions } = report;
  const totals = PATHS.map((path) => {
    const { sent, received, seconds } = report[path];
    return [LABELS[path], formatBytes(sent), formatBytes(received), formatDuration(1000 * seconds)];
  });
  const isOld = now - Date.parse(since) > PERIODS.hours.ms * CHART_COLUMNS;
  const shown = decisions.slice(-(decisionsShown ?? decisions.length));
  const more = `"wirescale history ${peer}" has ${decisions.length - shown.length} earlier decisions.`;
  return [
    `${printable(peer)}, since ${localTime(since)}`,
    formatTable([['BY', 'SENT', 'RECEIVED', 'TIME'], ...totals]),
    chart(report, 'hours', now),
    isOld && chart(report, 'days', now),
    formatTable(
      shown.map(({ at, text }) => [localTime(at), printable(text)]),
      terminalWidth(),
    ),
    shown.length < decisions.length && printable(more),
  ]
    .filter(Boolean)
    .join('\n\n');
}

/** A column for each period, with the present one on the right. Both paths have the same scale. */
function chart(report: PeerHistoryReport, kind: keyof typeof PERIODS, now: number): string {
  const { ms } = PERIODS[kind];
  const byNumber = new Map(report[kind].map((period) => [Math.floor(Date.parse(period.at) / ms), period]));
  const periods = Array.from({ length: CHART_COLUMNS }, (_, column) =>
    byNumber.get(Math.floor(now / ms) + 1 + column - CHART_COLUMNS),
  );
  const bytesOf = (use: Use | undefined): number => (use ? use.sent + use.received : 0);
  const peak = Math.max(1, ...periods.flatMap((period) => PATHS.map((path) => bytesOf(period?.[path]))));
  const bar = (bytes: number): string => LEVELS[Math.ceil((LEVELS.length * bytes) / peak) - 1] ?? '·';
  const rows = PATHS.map((path) => [LABELS[path], periods.map((period) => bar(bytesOf(period?.[path]))).join('')]);
  return `The last ${CHART_COLUMNS} ${kind}, where █ is ${formatBytes(peak)}:\n${formatTable(rows)}`;
}

function localTime(time: string): string {
  const date = new Date(time);
  return new Date(date.getTime() - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, 16).replace('T', ' ');
}
