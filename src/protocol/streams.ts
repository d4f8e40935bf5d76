// The TCP connections that two daemons measure with.

import { once } from 'node:events';
import type { connect, Socket } from 'node:net';
import { abortable, within } from '../common/async.ts';
import { MEASURING } from '../common/durations.ts';
import type { PortRange } from '../common/ports.ts';
import { CONTROL_PORT } from '../routing/numbers.ts';
import { isPortTaken } from './dial.ts';

export const CHUNK_BYTES = 256 * 1024;

/** A connection whose bytes are only counted. */
export class Stream {
  received = 0;
  private error: Error | undefined;
  onReceive: (bytes: number) => void = () => undefined;

  constructor(readonly socket: Socket) {
    socket.resume().on('data', ({ length }: Buffer) => {
      this.received += length;
      this.onReceive(length);
    });
    socket.setNoDelay().on('error', (error) => {
      this.error = error;
    });
  }

  /** Resolves when more has come, and rejects if the connection ends first. */
  more(): Promise<void> {
    return new Promise((resolve, reject) => {
      const onClose = (): void => reject(this.error ?? new Error('the connection was cut'));
      if (this.socket.destroyed) return onClose();
      this.socket.once('close', onClose);
      this.onReceive = () => {
        this.onReceive = () => undefined;
        this.socket.off('close', onClose);
        resolve();
      };
    });
  }

  close(): void {
    reset(this.socket);
  }
}

/** A reset drops what is still queued, and leaves no TIME-WAIT to block one of the few source ports that we may use. */
export function reset(socket: Socket): void {
  if (socket.connecting) socket.destroy();
  else if (!socket.destroyed) socket.resetAndDestroy();
}

/** Calls the peer's control port from one of those source ports, which it tries in order from `offset` on. */
export async function openStream(
  call: typeof connect,
  { from, to }: { readonly from: string; readonly to: string },
  [first, last]: PortRange,
  offset: number,
  signal: AbortSignal,
): Promise<Stream> {
  const count = last - first + 1;
  for (let tries = 1; ; tries++) {
    const localPort = first + ((offset + tries) % count);
    const stream = new Stream(call({ host: to, port: CONTROL_PORT, localAddress: from, localPort }));
    try {
      if (await abortable(within(MEASURING.connectMs, once(stream.socket, 'connect')), signal)) return stream;
      throw new Error('a connection got no answer');
    } catch (error) {
      stream.close();
      if (!isPortTaken(error) || tries === count) throw error;
    }
  }
}
