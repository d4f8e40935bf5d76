import { messageOf, toWirescaleError } from './errors.ts';

/** What a line is about. `log-format = json` gives each as a field. */
export interface LogFields {
  readonly request?: string;
  readonly peer?: string;
  /** Its interface. */
  readonly tunnel?: string;
  readonly reasonCode?: string;
  readonly errorCode?: string;
}

type Say = (message: string, fields?: LogFields) => void;

/** Where an operation says what it is doing: the log, and the terminal of whoever asked for it. */
export interface Reporter {
  readonly step: Say;
  readonly warn: Say;
}

export interface Log {
  readonly debug: Say;
  readonly info: Say;
  readonly warn: Say;
  readonly error: Say;
  child(fields: LogFields): Log;
}

export function reportTo(log: Log): Reporter {
  return { step: log.info, warn: log.warn };
}

/** For work that the daemon repeats unasked, whose steps would fill the log. */
export function reportQuietly(log: Log): Reporter {
  return { step: log.debug, warn: log.warn };
}

export function reportAbout({ step, warn }: Reporter, subject: LogFields): Reporter {
  return {
    step: (message, fields) => step(message, { ...subject, ...fields }),
    warn: (message, fields) => warn(message, { ...subject, ...fields }),
  };
}

export function fieldsOf(tunnel: { readonly interface: string; readonly peer: { readonly name: string } }): LogFields {
  return { peer: tunnel.peer.name, tunnel: tunnel.interface };
}

export function logFailure(log: Log, error: unknown): void {
  const { code, message, hint, cause } = toWirescaleError(error);
  log.error(`${message} ${hint} [${code}]`, { errorCode: code });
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
