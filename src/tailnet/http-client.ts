// HTTP over tailscaled's socket.
import { Agent, type IncomingMessage, request } from 'node:http';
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

export async function ask(socketPath: string, { method, path, timeoutMs, isStream }: Question): Promise<Reply> {
  const timeout = new AbortController();
  const timer = setTimeout(() => timeout.abort(), timeoutMs);
  try {
    const response = await send(socketPath, method, path, timeout.signal);
    const pieces: Buffer[] = [];
    for await (const piece of response as AsyncIterable<Buffer>) {
      const end = isStream ? piece.indexOf('\n') : -1;
      pieces.push(end < 0 ? piece : piece.subarray(0, end));
      if (end >= 0) break;
    }
    // A reply that has no length seems to end well when it is aborted.
    timeout.signal.throwIfAborted();
    const version = String(response.headers['tailscale-version'] ?? '');
    return { status: response.statusCode ?? 0, version, body: Buffer.concat(pieces) };
  } catch (error) {
    if (timeout.signal.aborted) throw new Error('it does not answer');
    throw errnoOf(error) === 'ECONNRESET' ? new Error('it hung up in the middle of its reply') : error;
  } finally {
    clearTimeout(timer);
  }
}

/** Calls back for each piece of an endless reply. Settles when tailscaled ends it. */
export async function follow(socketPath: string, path: string, onData: () => void, signal: AbortSignal): Promise<void> {
  for await (const _ of await send(socketPath, 'GET', path, signal)) onData();
}

function send(socketPath: string, method: string, path: string, signal: AbortSignal): Promise<IncomingMessage> {
  const call = request({
    agent,
    socketPath,
    host: 'local-tailscaled.sock',
    method,
    path: `/localapi/v0/${path}`,
    signal,
  });
  return new Promise((resolve, reject) => call.on('response', resolve).on('error', reject).end());
}
