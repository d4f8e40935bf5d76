import type { Socket } from 'node:dgram';
import { type Endpoint, type Family, familyOf, parseAddress } from '../common/address.ts';
import { errnoOf, WirescaleError } from '../common/errors.ts';
import { type Log, orLog } from '../common/report.ts';
import { bindMarkedSocket } from '../host/marked-socket.ts';

export interface Datagram {
  readonly data: Buffer;
  readonly to: Endpoint;
}

export interface UdpSocket {
  readonly port: number;
  /** Resolves once the datagrams have left. Never rejects: an unreachable address is just one that does not answer. */
  send(datagrams: readonly Datagram[], ttl?: number): Promise<void>;
  /** Replaces the previous listener. */
  listen(listener: (data: Buffer, from: Endpoint) => void): void;
  /** Frees the port. Calling it again does nothing. */
  close(): Promise<void>;
}

const USUAL_TTL = 64;

/** Port 0 is any free one. */
export type OpenUdpSocket = typeof openUdpSocket;

/**
 * Opens a socket for each family, because Node can set an IPv4 TTL only on an IPv4 socket. `mark` is the one that
 * WireGuard will have, so that probes take the route that the tunnel's packets will.
 */
export async function openUdpSocket(
  wanted: number,
  families: readonly Family[],
  mark: number,
  log: Log,
): Promise<UdpSocket> {
  const ipv4 = bind(4, wanted, mark, log);
  const { port } = ipv4.address();
  let ipv6: Socket | undefined;
  try {
    if (families.includes(6)) ipv6 = bind(6, port, mark, log);
  } catch (error) {
    if (error instanceof WirescaleError) {
      ipv4.close();
      throw error;
    }
    // A host may have no IPv6 at all.
    orLog(log, 'open an IPv6 socket')(error);
  }
  const sockets = ipv6 ? [ipv4, ipv6] : [ipv4];
  let closed: Promise<unknown> | undefined;

  function sendOne({ data, to }: Datagram): Promise<unknown> {
    const socket = familyOf(to.address) === 4 ? ipv4 : ipv6;
    return new Promise((sent) => (socket ? socket.send(data, to.port, to.address, sent) : sent(undefined)));
  }

  return {
    port,
    async send(datagrams, ttl) {
      if (closed) return;
      if (ttl) ipv4.setTTL(ttl);
      await Promise.all(datagrams.map(sendOne));
      if (ttl && !closed) ipv4.setTTL(USUAL_TTL);
    },
    listen(listener) {
      for (const socket of sockets) {
        socket.removeAllListeners('message').on('message', (data, from) => {
          const address = parseAddress(from.address);
          if (address && from.port !== 0) listener(data, { address, port: from.port });
        });
      }
    },
    async close() {
      closed ??= Promise.all(sockets.map((socket) => new Promise<void>((resolve) => socket.close(resolve))));
      await closed;
    },
  };
}

function bind(family: Family, port: number, mark: number, log: Log): Socket {
  try {
    return bindMarkedSocket(family, port, { mark }).on('error', orLog(log, 'receive a datagram'));
  } catch (error) {
    throw errnoOf(error) === 'EADDRINUSE' ? portInUse(port, error) : error;
  }
}

export function portInUse(port: number, cause: unknown): WirescaleError {
  return new WirescaleError('port-in-use', `UDP port ${port} is in use.`, {
    cause,
    hint: `Find its owner with "ss -ulpn 'sport = :${port}'", or change ListenPort in the peer file.`,
  });
}
