import { CommanderError } from 'commander';
import { EXIT_STATUS, explanationOf, toWirescaleError } from '../common/errors.ts';
import { printError, printJson, tolerateClosedPipe, wantsJson } from './output.ts';
import { program, SEE_THE_USAGE } from './program.ts';

function reportFailure(error: unknown): void {
  const failure = toWirescaleError(error);
  printError(failure);
  if (wantsJson()) printJson({ error: explanationOf(failure) });
  process.exitCode = EXIT_STATUS[failure.code];
}

/** The parser has printed its own error already. It also ends this way after --help and --version. */
function reportUsage({ exitCode, message }: CommanderError): void {
  if (exitCode === 0) return;
  if (wantsJson())
    printJson({ error: { code: 'usage', message: message.replace(/^error: /, ''), hint: SEE_THE_USAGE } });
  process.exitCode = EXIT_STATUS.usage;
}

tolerateClosedPipe(process.stdout);
tolerateClosedPipe(process.stderr);
program
  .parseAsync()
  .catch((error: unknown) => (error instanceof CommanderError ? reportUsage(error) : reportFailure(error)));
