import { type Explanation, errnoOf } from '../common/errors.ts';
import { printable } from '../common/text.ts';

export function print(line: string): void {
  process.stdout.write(`${line}\n`);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2));
}

/** A line about a request, behind the id that both hosts' logs carry too. */
export function printStep(id: string, message: string): void {
  print(`${id} - ${printable(message)}`);
}

export function printWarning(id: string, message: string): void {
  process.stderr.write(`${id} - Warning: ${printable(message)}\n`);
}

export function printError({ code, message, hint }: Explanation): void {
  process.stderr.write(`Error: ${printable(message)} [${code}]\n${printable(hint)}\n`);
}

export function formatTable(rows: readonly (readonly string[])[]): string {
  const width = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  const widths = (rows[0] ?? []).map((_, column) => width(column));
  return rows
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

/** `wirescale upgrade bob | head -1` must neither crash nor abandon the upgrade. */
export function tolerateClosedPipe(): void {
  process.stdout.on('error', (error) => {
    if (errnoOf(error) !== 'EPIPE') throw error;
  });
}
