import { EXIT_STATUS, explanationOf, toWirescaleError } from '../common/errors.ts';
import { printError, printJson, wantsJson } from './output.ts';
import { upgrade } from './upgrade.ts';

/** Runs the command line, and turns any failure into a message and an exit status. */
export async function runProgram(): Promise<void> {
  await dispatch(process.argv.slice(2)).catch((error: unknown) => {
    const failure = toWirescaleError(error);
    printError(failure);
    if (wantsJson()) printJson({ error: explanationOf(failure) });
    process.exitCode = EXIT_STATUS[failure.code];
  });
}

/** An upgrade without options skips the option parser, since loading it takes much of the time on a small host. */
async function dispatch([command, ...words]: readonly string[]): Promise<void> {
  const isPlainUpgrade = command === 'upgrade' && !words.some((word) => word.startsWith('-'));
  await (isPlainUpgrade ? upgrade(words, {}) : (await import('./program.ts')).parseAndRun());
}
