import type { Selector, SelectorKey } from './selectors.ts';

/** The lines of daemon.ini with that list set. The key's first line gets the list, and every comment stays. */
export function withList(lines: readonly string[], key: SelectorKey, selectors: readonly Selector[]): string[] {
  const pattern = new RegExp(`^\\s*${key}\\s*=[^#;]*?(\\s*[#;].*)?$`, 'is');
  const first = lines.findIndex((line) => pattern.test(line));
  const assignment = `${key} = ${selectors.join(', ')}`.trimEnd();
  const edited = lines.flatMap((line, index) => {
    const [match, comment = ''] = pattern.exec(line) ?? [];
    if (match === undefined) return [line];
    return index === first ? [assignment + comment] : [comment.trim()].filter(Boolean);
  });
  return first < 0 ? [...edited, assignment] : edited;
}
