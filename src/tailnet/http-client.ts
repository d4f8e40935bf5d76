// HTTP over tailscaled's socket.
import { Agent, type ClientRequest, request } from 'node:http';
import { errnoOf } from '../common/errors.ts';

/** A connection that was kept would go on reaching a server whose socket has since been replaced. */
const agent = new Agent({ keepAlive: false });

export interface Reply {
  readonly status: number;
  readonly version: string;
  readonly body: Buffer;
}

export interface Question {
  readonly method: 'GET' | 'POST';
  readonly path: string;
  readonly timeoutMs: number;
  /** The reply never ends, so only its first line is read. */
  readonly isStream?: boolean;
}

export function ask(socketPath: string, { method, path, timeoutMs, isStream }: Question): Promise<Reply> {
  const call = send(socketPath, method, path);
  let timer: NodeJS.Timeout;
  return new Promise<Reply>((resolve, reject) => {
    const fail = (error: Error): void =>
      reject(errnoOf(error) === 'ECONNRESET' ? new Error('it hung up before the end of its reply') : error);
    timer = setTimeout(() => fail(new Error('it does not answer')), timeoutMs);
    call.on('error', fail).on('response', (response) => {
      const version = String(response.headers['tailscale-version'] ?? '');
      const pieces: Buffer[] = [];
      const finish = (): void => resolve({ status: response.statusCode ?? 0, version, body: Buffer.concat(pieces) });
      response.on('error', fail).on('end', finish);
      response.on('data', (piece: Buffer) => {
        const end = isStream ? piece.indexOf('\n') : -1;
        pieces.push(end < 0 ? piece : piece.subarray(0, end));
        if (end >= 0) finish();
      });
    });
  }).finally(() => {
    clearTimeout(timer);
    call.destroy();
  });
}

/** Calls back for each piece of an endless reply. Settles when tailscaled ends it. */
export function follow(socketPath: string, path: string, onData: () => void, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    send(socketPath, 'GET', path, signal)
      .on('error', reject)
      .on('response', (response) => response.on('data', onData).on('error', reject).on('end', resolve));
  });
}

function send(socketPath: string, method: string, path: string, signal?: AbortSignal): ClientRequest {
  const url = { host: 'local-tailscaled.sock', path: `/localapi/v0/${path}` };
  return request({ ...url, agent, socketPath, method, signal }).end();
}
