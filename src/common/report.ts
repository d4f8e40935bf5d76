import { messageOf, toWirescaleError } from './errors.ts';

/** Where an operation says what it is doing: the log, and the terminal of whoever asked for it. */
export interface Reporter {
  step(message: string): void;
  warn(message: string): void;
}

export interface Log {
  debug(message: string): void;
  info(message: string): void;
  warn(message: string): void;
  error(message: string): void;
  child(bindings: { request: string }): Log;
}

export function reportTo(log: Log): Reporter {
  return { step: (message) => log.info(message), warn: (message) => log.warn(message) };
}

/** For work that the daemon repeats unasked, whose steps would fill the log. */
export function reportQuietly(log: Log): Reporter {
  return { step: (message) => log.debug(message), warn: (message) => log.warn(message) };
}

export function logFailure(log: Log, error: unknown): void {
  const { code, message, hint, cause } = toWirescaleError(error);
  log.error(`${message} ${hint} [${code}]`);
  if (code === 'internal' && cause instanceof Error) log.error(cause.stack ?? '');
}

/** For `.catch()` and for `error` events, where the work goes on without the step that failed. */
export function orLog(log: Log, action: string, level: 'debug' | 'warn' = 'debug'): (error: unknown) => undefined {
  return (error) => void log[level](`Could not ${action}: ${messageOf(error)}`);
}

/** For `.catch()`, where an operation goes on after warning whoever asked for it. */
export function orWarn(report: Reporter): (error: unknown) => undefined {
  return (error) => void report.warn(toWirescaleError(error).message);
}

/** One request's context. Its id is in the progress lines and in both hosts' logs. */
export interface Operation {
  readonly id: string;
  readonly report: Reporter;
  readonly signal: AbortSignal;
}

export type Progress = Omit<Operation, 'id'>;

export function randomHex(bytes: number): string {
  return Buffer.from(crypto.getRandomValues(new Uint8Array(bytes))).toString('hex');
}

export function newRequestId(): string {
  return randomHex(3);
}

/** An operation that the daemon starts by itself. */
export function ownOperation(log: Log, signal: AbortSignal, reporter = reportTo): Operation {
  const id = newRequestId();
  return { id, report: reporter(log.child({ request: id })), signal };
}
