import { decodeLines } from './decode.ts';
import type { Selector } from './selectors.ts';

const ACCEPT_LINE = /^(\s*accept\s*=)([^#;]*?)(\s*[#;].*)?$/is;

/** daemon.ini with its `accept` list set. The first such line gets the list; every comment stays. */
export function withAcceptList(file: Buffer, selectors: readonly Selector[]): string {
  const lines = decodeLines(file).map(({ text }) => text);
  if (lines.at(-1) === '') lines.pop();
  const first = lines.findIndex((line) => ACCEPT_LINE.test(line));
  const assignment = `accept = ${selectors.join(', ')}`.trimEnd();
  const edited = lines.flatMap((line, index) => {
    const [match, , , comment = ''] = ACCEPT_LINE.exec(line) ?? [];
    if (match === undefined) return [line];
    return index === first ? [assignment + comment] : [comment.trim()].filter(Boolean);
  });
  return `${[...edited, ...(first < 0 ? [assignment] : [])].join('\n')}\n`;
}
