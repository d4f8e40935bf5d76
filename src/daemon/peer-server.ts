import { createServer, type IncomingMessage, STATUS_CODES } from 'node:http';
import { createServer as createTcpServer, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import { parseAddress } from '../common/address.ts';
import { CALLS } from '../common/durations.ts';
import { messageOf } from '../common/errors.ts';
import { type Log, orLog } from '../common/report.ts';
import { createTokenBuckets } from '../common/token-bucket.ts';
import type { Connection } from '../protocol/channel.ts';
import {
  CALLS_PER_ADDRESS,
  MAX_CONNECTIONS,
  MAX_CONNECTIONS_PER_ADDRESS,
  MAX_FRAME_BYTES,
  SUBPROTOCOL,
} from '../protocol/limits.ts';
import { PURPOSES, type Purpose, wireOver } from '../protocol/wire.ts';
import { CONTROL_PORT, FIRST_UNPRIVILEGED_PORT } from '../routing/numbers.ts';
import type { Pair } from '../tailnet/identity.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import { createListeners, type Listeners } from './listeners.ts';

interface Dependencies {
  readonly tailnet: Tailnet;
  readonly onCall: (connection: Connection, purpose: Purpose) => void;
  readonly port: number;
  /** If set, this gets the calls that name no subprotocol, as the Python original's do. They need not be from root. */
  readonly onOtherProtocol?: (socket: WebSocket, pair: Pair) => void;
  /** Sees each admitted connection first. If it returns true, it must end the connection itself, which is not read as HTTP. */
  readonly takeConnection?: (socket: Socket, address: string) => boolean;
  readonly log: Log;
}

/** Takes calls from other daemons, and passes on those that come from root on a node that the tailnet knows. */
export function createPeerServer(dependencies: Dependencies): Listeners {
  const { tailnet, port, onCall, onOtherProtocol, takeConnection, log } = dependencies;
  const connections = new Map<Duplex, { address: string; opening: NodeJS.Timeout }>();
  const mayCall = createTokenBuckets(CALLS_PER_ADDRESS);
  const sockets = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: MAX_FRAME_BYTES,
    handleProtocols: () => SUBPROTOCOL,
  });

  const http = createServer((_request, response) => response.writeHead(426, { connection: 'close' }).end());
  http.on('upgrade', onUpgrade);

  function onConnection(socket: Socket): void {
    const { remoteAddress: address = '' } = socket;
    socket.on('error', orLog(log, `take a call from ${address}`));
    // Refuse before counting the connection, or any user of the peer could use up its host's limit.
    if (!isFromRoot(socket) && !onOtherProtocol) return void refuse(socket, address, 403, 'it is not from root');
    if (!mayCall(address)) return void refuse(socket, address, 429, 'it calls too often');
    const fromThere = [...connections.values()].filter((other) => other.address === address).length;
    if (connections.size >= MAX_CONNECTIONS || fromThere >= MAX_CONNECTIONS_PER_ADDRESS) return void socket.destroy();
    const opening = setTimeout(() => socket.destroy(), CALLS.openingMs);
    connections.set(socket, { address, opening });
    socket.once('close', () => {
      clearTimeout(opening);
      connections.delete(socket);
    });
    if (takeConnection?.(socket, parseAddress(address) ?? '')) clearTimeout(opening);
    else http.emit('connection', socket);
  }

  function refuse(stream: Duplex, address: string, status: number, reason: string): void {
    log.debug(`Refused a call from ${address}: ${reason}`);
    stream.write(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\n\r\n`);
    stream.destroy();
  }

  async function onUpgrade(request: IncomingMessage, stream: Duplex, head: Buffer): Promise<void> {
    const address = parseAddress(request.socket.remoteAddress ?? '') ?? '';
    const offered = request.headers['sec-websocket-protocol']?.split(/\s*,\s*/) ?? [];
    const purpose = PURPOSES.find((name) => request.url === `/${name}`);
    const isOtherProtocol = onOtherProtocol !== undefined && offered.length === 0;
    if (!isOtherProtocol && (!offered.includes(SUBPROTOCOL) || !purpose))
      return refuse(stream, address, 426, 'it speaks another version of the protocol');
    if (!isOtherProtocol && !isFromRoot(request.socket)) return refuse(stream, address, 403, 'it is not from root');
    try {
      const pair = await tailnet.identify(address);
      sockets.handleUpgrade(request, stream, head, (socket) => {
        clearTimeout(connections.get(stream)?.opening);
        if (isOtherProtocol) onOtherProtocol(socket, pair);
        else if (purpose) onCall({ wire: wireOver(socket, purpose, port === CONTROL_PORT, log), pair }, purpose);
      });
    } catch (error) {
      refuse(stream, address, 403, messageOf(error));
    }
  }

  return createListeners(port, 'for peers', () => createTcpServer({ noDelay: true }, onConnection), log);
}

function isFromRoot({ remotePort = FIRST_UNPRIVILEGED_PORT }: Socket): boolean {
  return remotePort < FIRST_UNPRIVILEGED_PORT;
}
