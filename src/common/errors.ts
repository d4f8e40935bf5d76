/** Every way to fail, with the exit status that it gives. Codes are stable: programs and peers rely on them. */
export const EXIT_STATUS = {
  'address-not-allowed': 1,
  'ambiguous-peer': 1,
  'bad-config': 1,
  'bench-failed': 1,
  busy: 1,
  'daemon-running': 1,
  'daemon-unavailable': 1,
  'dns-unavailable': 1,
  'exit-conflict': 1,
  'hook-failed': 1,
  'host-unfit': 1,
  'host-failure': 1,
  'identity-changed': 1,
  internal: 1,
  'key-mismatch': 1,
  'no-wireguard': 1,
  'not-post-quantum': 1,
  'not-trusted': 1,
  'peer-does-not-forward': 1,
  'peer-failed': 1,
  'peer-is-legacy': 1,
  'permission-denied': 1,
  'port-in-use': 1,
  'protocol-error': 1,
  'psk-mismatch': 1,
  'remote-interface-mismatch': 1,
  'route-taken': 1,
  'slower-path': 1,
  'tailscale-unavailable': 1,
  'tunnel-ended': 1,
  'unknown-peer': 1,
  'interface-exists': 2,
  'no-such-tunnel': 2,
  'peer-is-self': 2,
  usage: 2,
  'no-peer-file': 3,
  'no-direct-path': 4,
  'no-handshake': 4,
  'no-uplink': 4,
  'peer-blocked': 4,
  'peer-expired': 4,
  'peer-has-no-daemon': 4,
  'peer-lost': 4,
  'peer-unreachable': 4,
  'already-recovered': 5,
  interrupted: 130,
} as const;

export type ErrorCode = keyof typeof EXIT_STATUS;

export interface Explanation {
  readonly code: ErrorCode;
  readonly message: string;
  /** The next step. */
  readonly hint: string;
}

interface Details {
  readonly hint: string;
  readonly cause?: unknown;
  /** The peer may be shown this error: it names hosts instead of saying "here", and contains nothing private. */
  readonly shareable?: boolean;
}

export class WirescaleError extends Error implements Explanation {
  readonly code: ErrorCode;
  readonly hint: string;
  readonly shareable: boolean;

  constructor(code: ErrorCode, message: string, { hint, cause, shareable = false }: Details) {
    super(message, { cause });
    this.code = code;
    this.hint = hint;
    this.shareable = shareable;
  }
}

export const SEE_THE_LOG = 'See the daemon\'s log: "journalctl -u wirescaled".';

export function isErrorCode(code: string): code is ErrorCode {
  return Object.hasOwn(EXIT_STATUS, code);
}

/** The code of a system error, such as `ENOENT`. */
export function errnoOf(error: unknown): string | undefined {
  const isSystemError = error instanceof Error && !(error instanceof WirescaleError) && 'code' in error;
  return isSystemError && typeof error.code === 'string' ? error.code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function toWirescaleError(error: unknown): WirescaleError {
  if (error instanceof WirescaleError) return error;
  if (errnoOf(error)) return hostFailure('use a resource of this host', error);
  return new WirescaleError('internal', `Unexpected error: ${messageOf(error)}`, {
    cause: error,
    hint: `This is a bug in wirescale; please report it. ${SEE_THE_LOG}`,
  });
}

export function hostFailure(action: string, cause: unknown): WirescaleError {
  return new WirescaleError('host-failure', `Could not ${action}: ${messageOf(cause)}.`, {
    cause,
    hint: `Fix that and try again. ${SEE_THE_LOG}`,
  });
}

/** For `.catch()`: rethrows any error as a failure of the host to do that. */
export function failingTo(action: string): (error: unknown) => never {
  return (error) => {
    throw hostFailure(action, error);
  };
}

/** For `.catch()`: swallows the named system errors and rethrows the rest. */
export function ignoring(...errnos: readonly string[]): (error: unknown) => undefined {
  return (error) => {
    if (!errnos.includes(errnoOf(error) ?? '')) throw error;
    return undefined;
  };
}

/** For `.catch()`: swallows our own errors with that code and rethrows the rest. */
export function expecting(code: ErrorCode): (error: unknown) => undefined {
  return (error) => {
    if (!(error instanceof WirescaleError && error.code === code)) throw error;
    return undefined;
  };
}

export function explanationOf(error: unknown): Explanation {
  const { code, message, hint } = toWirescaleError(error);
  return { code, message, hint };
}
