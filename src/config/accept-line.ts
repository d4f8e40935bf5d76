import type { Selector } from './selectors.ts';

const ACCEPT_LINE = /^(\s*accept\s*=)([^#;]*?)(\s*[#;].*)?$/is;

/** The lines of daemon.ini with its `accept` list set. The first such line gets the list; every comment stays. */
export function withAcceptList(lines: readonly string[], selectors: readonly Selector[]): string[] {
  const first = lines.findIndex((line) => ACCEPT_LINE.test(line));
  const assignment = `accept = ${selectors.join(', ')}`.trimEnd();
  const edited = lines.flatMap((line, index) => {
    const [match, , , comment = ''] = ACCEPT_LINE.exec(line) ?? [];
    if (match === undefined) return [line];
    return index === first ? [assignment + comment] : [comment.trim()].filter(Boolean);
  });
  return first < 0 ? [...edited, assignment] : edited;
}
