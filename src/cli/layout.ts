// Tables and paragraphs that fit the terminal. Output to a pipe is left as wide as it is, for grep and awk.

const GAP = '  ';
const NARROWEST_TEXT = 20;

type Row = readonly string[];

export function terminalWidth(): number {
  return (process.stdout.isTTY ? process.stdout.columns : 0) || Number(process.env.COLUMNS) || Number.POSITIVE_INFINITY;
}

/** Wraps text that begins at the column `indent`. A word is never cut, so that it can be copied. */
export function wrap(text: string, width: number, indent = 0): string {
  const room = Math.max(width - indent, NARROWEST_TEXT);
  const lines: string[] = [];
  for (const word of text.split(' ')) {
    const line = lines.at(-1);
    if (line !== undefined && line.length + 1 + word.length <= room) lines[lines.length - 1] = `${line} ${word}`;
    else lines.push(word);
  }
  return lines.join(`\n${' '.repeat(indent)}`);
}

function widthsOf(rows: readonly Row[]): number[] {
  return (rows[0] ?? []).map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0)));
}

/** The last column is wrapped. */
export function formatTable(rows: readonly Row[], width = Number.POSITIVE_INFINITY): string {
  const widths = widthsOf(rows);
  const formatRow = (row: Row): string => {
    const start = row
      .slice(0, -1)
      .map((cell, column) => cell.padEnd(widths[column] ?? 0) + GAP)
      .join('');
    return (start + wrap(row.at(-1) ?? '', width, start.length)).trimEnd();
  };
  return rows.map(formatRow).join('\n');
}

/** Until the table fits, the `movable` columns go, in that order, to a line under each row. */
export function foldTable([heads = [], ...rows]: readonly Row[], movable: readonly string[], width: number): string {
  const moved = new Set<string>();
  const staying = (row: Row): Row => row.filter((_, column) => !moved.has(heads[column] ?? ''));
  const layOut = (): string[] => formatTable([heads, ...rows].map(staying)).split('\n');
  for (const head of movable) if (layOut().some((line) => line.length > width)) moved.add(head);
  const details = (row: Row): string =>
    heads
      .flatMap((head, column) => (moved.has(head) && row[column] !== '-' ? `${head.toLowerCase()} ${row[column]}` : []))
      .join(', ');
  const [title, ...lines] = layOut();
  const below = rows.map(details).map((text) => (text ? `\n${GAP}${wrap(text, width, GAP.length)}` : ''));
  return [title, ...lines.map((line, index) => line + below[index])].join('\n');
}
