import { WirescaleError } from '../common/errors.ts';

/** A fault in a file. It never quotes a value: a secret may have been pasted anywhere. */
export interface Problem {
  readonly severity: 'error' | 'warning';
  readonly line: number | null;
  readonly message: string;
}

export function errorAt(line: number | null, message: string): Problem {
  return { severity: 'error', line, message };
}

export function warningAt(line: number | null, message: string): Problem {
  return { severity: 'warning', line, message };
}

export function inFileOrder(problems: readonly Problem[]): Problem[] {
  const position = ({ line }: Problem): number => line ?? Number.MAX_SAFE_INTEGER;
  return problems.toSorted((a, b) => position(a) - position(b));
}

export function formatProblem(path: string, { line, message }: Problem): string {
  return `${path}${line === null ? '' : `:${line}`}: ${message}`;
}

export function throwOnErrors(path: string, problems: readonly Problem[]): void {
  const [first, ...others] = problems.filter(({ severity }) => severity === 'error');
  if (!first) return;
  throw new WirescaleError('bad-config', formatProblem(path, first), {
    hint: others.length
      ? `Run "wirescale check ${path}" to see all ${others.length + 1} errors.`
      : `Correct the file; "wirescale check ${path}" tests it.`,
  });
}
