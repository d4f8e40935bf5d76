import { realpathSync } from 'node:fs';
import { config } from '../../package.json';

/** Set by the bundler: the program is inside the Node executable. */
declare const IS_STANDALONE: boolean;

/** The files that make up this very program. */
export function ownFiles(): string[] {
  return IS_STANDALONE ? [process.execPath] : [process.execPath, realpathSync(process.argv[1] ?? '')];
}

/** The words that run it. The standalone executable has Node's flags built in. */
export function ownCommand(): string[] {
  return IS_STANDALONE ? ownFiles() : ownFiles().toSpliced(1, 0, ...config.nodeFlags);
}
