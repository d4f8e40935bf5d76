// `%s` in a peer file is the interface's numeric suffix, as in the Python original. `%%s` stands for a plain `%s`.
import type { Line } from './decode.ts';
import { type Problem, warningAt } from './problem.ts';

/** A word, quoted or not, up to an unescaped `%s` in it. */
const UP_TO_PLACEHOLDER = String.raw`(?:"[^"]*|'[^']*|[^\s;|&]*)(?<!%)%s`;
/** The programs whose own format has a `%s`, each with what comes before that format. */
const FORMATS = Object.entries({
  date: String.raw`[^;|&>]*?\s(?:\+|(?=["']\+))`,
  printf: String.raw`\s*\(?(?:-v \w+ |-- )?`,
  stat: String.raw`[^;|&>]*?\s(?:-c|--format|--printf)[ =]?`,
}).map(([program, before]) => ({
  program,
  pattern: new RegExp(String.raw`\b${program}\b${before}${UP_TO_PLACEHOLDER}`),
}));

export function withSuffix(line: Line, suffix: number): Line {
  return { ...line, text: line.text.replace(/%?%s/g, (found) => (found === '%s' ? String(suffix) : '%s')) };
}

/** Warns of a `%s` in a hook that was probably meant for another program. It takes the line as it was written. */
export function unintendedSuffix({ number, text }: Line): Problem[] {
  const { program } = FORMATS.find(({ pattern }) => pattern.test(text)) ?? {};
  return program
    ? [warningAt(number, `%s is replaced by the interface's suffix before ${program} sees it; write %%s to keep it`)]
    : [];
}
