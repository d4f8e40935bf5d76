import { realpathSync } from 'node:fs';

/** Set by the bundler: the program is inside the Node executable. */
declare const IS_STANDALONE: boolean;

/** The words that run this very program. */
export function ownCommand(): string[] {
  return IS_STANDALONE ? [process.execPath] : [process.execPath, realpathSync(process.argv[1] ?? '')];
}
