import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import type { Endpoint } from '../common/address.ts';
import { errnoOf, WirescaleError } from '../common/errors.ts';

export interface Datagram {
  readonly data: Buffer;
  readonly to: Endpoint;
}

export interface UdpSocket {
  readonly port: number;
  /** Resolves once they have left. Never rejects: an unreachable address is just one that does not answer. */
  send(datagrams: readonly Datagram[], ttl?: number): Promise<void>;
  /** Replaces the previous listener. */
  listen(listener: (data: Buffer, from: Endpoint) => void): void;
  /** Frees the port. Calling it again does nothing. */
  close(): Promise<void>;
}

const USUAL_TTL = 64;

/** Port 0 is any free one. */
export async function openUdpSocket(port: number): Promise<UdpSocket> {
  const socket = createSocket('udp4');
  try {
    await once(socket.bind(port), 'listening');
  } catch (error) {
    socket.close();
    throw errnoOf(error) === 'EADDRINUSE' ? portInUse(port, error) : error;
  }
  socket.on('error', () => undefined);
  let closed: Promise<void> | undefined;

  return {
    port: socket.address().port,
    async send(datagrams, ttl) {
      if (closed) return;
      if (ttl) socket.setTTL(ttl);
      await Promise.all(
        datagrams.map(({ data, to }) => new Promise((sent) => socket.send(data, to.port, to.address, sent))),
      );
      if (ttl && !closed) socket.setTTL(USUAL_TTL);
    },
    listen(listener) {
      socket.removeAllListeners('message');
      socket.on('message', (data, { address, port }) => port !== 0 && listener(data, { address, port }));
    },
    close() {
      closed ??= new Promise((resolve) => socket.close(resolve));
      return closed;
    },
  };
}

export function portInUse(port: number, cause: unknown): WirescaleError {
  return new WirescaleError('port-in-use', `UDP port ${port} is in use.`, {
    cause,
    hint: `Find its owner with "ss -ulpn 'sport = :${port}'", or change ListenPort in the peer file.`,
  });
}
