import { connect, type Socket } from 'node:net';
import { abortable, createLocks } from '../../common/async.ts';
import { USERSPACE } from '../../common/durations.ts';
import { systemError } from '../raw-sockets.ts';

/** Sends a wireguard-go one request, and gives the text of its reply. */
export type Converse = (device: string, request: readonly string[]) => Promise<string>;

export function socketPath(device: string): string {
  return `/var/run/wireguard/${device}.sock`;
}

/** Connections stay open, since making one costs several times what a request does. */
export function createControlSockets(): Converse {
  const sockets = new Map<string, Socket>();
  const locks = createLocks();

  function open(device: string): Socket {
    const socket = connect(socketPath(device)).setEncoding('utf8').unref();
    sockets.set(device, socket);
    // An error closes the socket, and `exchange` reports it.
    return socket
      .on('error', () => undefined)
      .on('close', () => sockets.get(device) === socket && sockets.delete(device));
  }

  async function converse(device: string, request: string, signal: AbortSignal): Promise<string> {
    const known = sockets.get(device);
    const reply = await exchange(known ?? open(device), request, signal).catch((error: unknown) => {
      if (!known || signal.aborted) throw error;
      // The process at the other end may have just gone, or made way for another. Every request can be repeated.
      return exchange(open(device), request, signal);
    });
    const errno = Number(/^errno=(.*)/m.exec(reply)?.[1]);
    if (errno === 0) return reply;
    // The rest of a refused request would be read as the next one.
    sockets.get(device)?.destroy();
    throw systemError(-Math.abs(errno));
  }

  return (device, request) => {
    // The time limit includes the wait for earlier requests, so that none pile up behind a wireguard-go that hangs.
    const limit = new AbortController();
    const timer = setTimeout(() => limit.abort(new Error('wireguard-go does not answer')), USERSPACE.requestMs);
    const text = `${request.join('\n')}\n\n`;
    return locks
      .hold(device, () => converse(device, text, limit.signal), limit.signal)
      .finally(() => clearTimeout(timer));
  };
}

async function exchange(socket: Socket, request: string, signal: AbortSignal): Promise<string> {
  let stopListening = (): void => undefined;
  const reply = new Promise<string>((resolve, reject) => {
    let text = '';
    const onClose = (): void => reject(socket.errored ?? new Error('wireguard-go hung up'));
    const onData = (chunk: string): void => {
      text += chunk;
      if (text.endsWith('\n\n')) resolve(text);
    };
    stopListening = () => void socket.off('data', onData).off('close', onClose);
    socket
      .on('data', onData)
      .on('close', onClose)
      .write(request, (error) => error && onClose());
  });
  return abortable(reply, signal).finally(() => {
    stopListening();
    // A late reply would be read as the next request's.
    if (signal.aborted) socket.destroy();
  });
}
