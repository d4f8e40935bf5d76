import { closest } from '../common/text.ts';

/** Finds a key or section whatever its letter case. As in wg, spaces inside a name do not count. */
export function findName<Name extends string>(written: string, names: readonly Name[]): Name | undefined {
  const wanted = written.replace(/\s/g, '').toLowerCase();
  return names.find((name) => name.toLowerCase() === wanted);
}

/** Quotes only what looks like a word: a base64 secret alone on a line also reads as a name before "=". */
export function describeUnknown(kind: 'key' | 'section', written: string, names: readonly string[]): string {
  if (!/^[A-Za-z][A-Za-z_ -]{0,23}\d?$/.test(written)) return `unknown ${kind}`;
  const likely = closest(written, names);
  return `unknown ${kind} "${written}"${likely ? `; did you mean "${likely}"?` : ''}`;
}
