import { printable } from '../common/text.ts';
import type { SurveyedPeer } from '../features/survey/feature.ts';
import { ask } from './client.ts';
import { formatTable, terminalWidth, wrap } from './layout.ts';
import { print, printJson } from './output.ts';

/** Beyond this many, the peers of which there is only the same to say share a row. */
const ALIKE_SHOWN = 10;
const DAEMON_WORDS = { absent: 'none', blocked: 'no answer', unknown: '-', running: 'running' } as const;
const HELPS_WORDS = { yes: 'likely', 'a-little': 'a little', no: 'no', unknown: '-' } as const;

export async function peers(names: string[], { json, all }: { json?: boolean; all?: boolean }): Promise<void> {
  const { result } = await ask({ command: 'survey', names });
  if (json) printJson({ peers: result });
  else print(formatSurvey(result, all || names.length > 0));
}

export function formatSurvey(found: readonly SurveyedPeer[], showsAll = false): string {
  if (found.length === 0) return 'This host sees no Linux peer.';
  const cellsOf = ({ tailscale, daemon, version, accepts, path, helps }: SurveyedPeer): string[] => [
    tailscale,
    version ?? DAEMON_WORDS[daemon],
    accepts === null ? '-' : accepts ? 'yes' : 'no',
    path === 'tunnel' ? 'tunnel' : 'Tailscale',
    HELPS_WORDS[helps],
  ];
  const groups = new Map<string, SurveyedPeer[]>();
  for (const each of found) {
    // Peers that run the daemon are what the reader is looking for, so each has a row, and they come first.
    const key = each.daemon === 'running' ? `0 ${each.peer}` : `1 ${cellsOf(each)}`;
    groups.set(key, [...(groups.get(key) ?? []), each]);
  }
  const shown = [...groups]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .flatMap(([, alike]) =>
      alike.length > ALIKE_SHOWN && !showsAll
        ? alike.slice(0, 1).map((each) => ({ ...each, peer: `${alike.length} peers` }))
        : alike,
    );
  const heads = ['PEER', 'TAILSCALE', 'DAEMON', 'ACCEPTS US', 'GOES BY', 'TUNNEL HELPS'];
  const table = formatTable([heads, ...shown.map((each) => [printable(each.peer), ...cellsOf(each)])]);
  const notes = [...new Set(shown.map(({ explanation }) => explanation))].map((explanation) => {
    const names = shown.filter((each) => each.explanation === explanation).map(({ peer }) => peer);
    const whom = names.length > ALIKE_SHOWN ? `${names.slice(0, 3).join(', ')} and others` : names.join(', ');
    return wrap(printable(`${whom}: ${explanation.replace(/\.$/, '')}.`), terminalWidth());
  });
  return [table, '', ...notes, ...(shown.length < found.length ? ['--all lists each peer.'] : [])].join('\n');
}
