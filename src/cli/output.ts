import { type Explanation, errnoOf } from '../common/errors.ts';
import { printable } from '../common/text.ts';

const COLOURS = { red: 31, green: 32, yellow: 33, cyan: 36, dim: 2 } as const;
const SPINNER = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏';
const SPIN_MS = 100;
const CLEAR_LINE = '\r\x1b[K';

export const wantsJson = (): boolean => process.argv.includes('--json');

/** With --json, standard output is for the JSON alone. */
const progressStream = (): NodeJS.WriteStream => (wantsJson() ? process.stderr : process.stdout);

export function isFancy(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY === true && !process.env.NO_COLOR && process.env.TERM !== 'dumb';
}

export function paint(colour: keyof typeof COLOURS, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return isFancy(stream) ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text;
}

function writeLine(stream: NodeJS.WriteStream, line: string): void {
  stream.write(`${isFancy(stream) ? CLEAR_LINE : ''}${line}\n`);
}

export function print(line: string): void {
  writeLine(process.stdout, line);
}

export function printJson(value: unknown): void {
  process.stdout.write(`${JSON.stringify(value, null, 2)}\n`);
}

/** Prints one step of a request. It begins with the request's id, which both hosts' logs also show. */
export function printStep(id: string, message: string): void {
  const stream = progressStream();
  const text = printable(message).replace(/^Success!/, (word) => paint('green', word, stream));
  writeLine(stream, `${paint('dim', `${id} -`, stream)} ${text}`);
}

export function printWarning(id: string | undefined, message: string): void {
  const label = paint('yellow', 'Warning:', process.stderr);
  writeLine(process.stderr, `${id ? `${id} - ` : ''}${label} ${printable(message)}`);
}

export function printError({ code, message, hint }: Explanation): void {
  const label = paint('red', 'Error:', process.stderr);
  writeLine(process.stderr, `${label} ${printable(message)} [${code}]\n${printable(hint)}`);
}

/** Shows, on a terminal, that something is going on. Gives the function that stops it. */
export function spin(): () => void {
  if (!isFancy(process.stderr)) return () => undefined;
  let frame = 0;
  const timer = setInterval(() => process.stderr.write(`\r${SPINNER[frame++ % SPINNER.length]} `), SPIN_MS);
  return () => {
    clearInterval(timer);
    if (frame > 0) process.stderr.write(CLEAR_LINE);
  };
}

/** `wirescale upgrade bob | head -1` must neither crash nor abandon the upgrade. */
export function tolerateClosedPipe(stream: NodeJS.WriteStream): void {
  stream.on('error', (error) => {
    if (errnoOf(error) !== 'EPIPE') throw error;
  });
}
