import { closest } from '../common/text.ts';

/** Finds a key or section whatever its letter case. As in wg, spaces inside a name do not count. */
export function findName<Name extends string>(written: string, names: readonly Name[]): Name | undefined {
  const wanted = written.replace(/\s/g, '').toLowerCase();
  return names.find((name) => name.toLowerCase() === wanted);
}

/** The name is quoted only if it looks like a word. A secret key alone on a line ends in "=", so it is read as a name. */
export function describeUnknown(kind: 'key' | 'section', written: string, names: readonly string[]): string {
  if (!/^[A-Za-z][A-Za-z_ -]{0,23}\d?$/.test(written)) return `unknown ${kind}`;
  const likely = closest(written, names);
  return `unknown ${kind} "${written}"${likely ? `; did you mean "${likely}"?` : ''}`;
}
