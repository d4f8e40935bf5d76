// As much of RFC 6455 as it takes to talk to our own daemon. A full client loads Node's HTTP and cryptography, and on a
// small host that takes longer than most commands do.
import { connect } from 'node:net';

const END_OF_HEADER = '\r\n\r\n';
/** The key and the mask are fixed. Random ones only protect proxies on the way, and a UNIX socket has none. */
const HANDSHAKE = [
  'GET / HTTP/1.1',
  'Host: localhost',
  'Connection: Upgrade',
  'Upgrade: websocket',
  'Sec-WebSocket-Version: 13',
  'Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==',
].join('\r\n');
const MASK = Buffer.alloc(4);
const MASKED = 0x80;
/** The first byte of a frame that carries a whole text message. The daemon sends no other kind until it closes. */
const WHOLE_TEXT = 0x81;
/** In place of a length, these say that it follows in 16 or 64 bits. */
const LENGTH_FOLLOWS = { short: 126, long: 127 } as const;

export interface Listeners {
  onOpen(): void;
  onMessage(text: string): void;
  onClose(error?: Error): void;
}

export interface LocalWebSocket {
  send(text: string): void;
  close(): void;
}

export function openLocalWebSocket(path: string, timeoutMs: number, listeners: Listeners): LocalWebSocket {
  const socket = connect(path).on('error', listeners.onClose);
  socket.on('close', () => listeners.onClose()).setTimeout(timeoutMs, () => socket.destroy());
  let unread = Buffer.alloc(0);
  let isOpen = false;

  function readHandshake(): void {
    const end = unread.indexOf(END_OF_HEADER);
    if (end < 0) return;
    if (!unread.toString('latin1', 0, end).startsWith('HTTP/1.1 101')) return void socket.destroy();
    unread = unread.subarray(end + END_OF_HEADER.length);
    isOpen = true;
    socket.setTimeout(0);
    listeners.onOpen();
  }

  function readFrames(): void {
    for (let payload = findPayload(unread); payload; payload = findPayload(unread)) {
      if (unread[0] !== WHOLE_TEXT) return void socket.destroy();
      const text = unread.toString('utf8', payload.start, payload.end);
      unread = unread.subarray(payload.end);
      listeners.onMessage(text);
    }
  }

  socket.on('data', (piece) => {
    unread = Buffer.concat([unread, piece]);
    if (!isOpen) readHandshake();
    if (isOpen) readFrames();
  });
  socket.write(HANDSHAKE + END_OF_HEADER);
  return { send: (text) => void socket.write(frameOf(Buffer.from(text))), close: () => void socket.destroy() };
}

/** Undefined until the first frame has come whole. */
function findPayload(bytes: Buffer): { start: number; end: number } | undefined {
  const length = bytes[1] ?? 0;
  const start = length === LENGTH_FOLLOWS.long ? 10 : length === LENGTH_FOLLOWS.short ? 4 : 2;
  if (bytes.length < start) return undefined;
  const end = start + (start === 10 ? Number(bytes.readBigUInt64BE(2)) : start === 4 ? bytes.readUInt16BE(2) : length);
  return bytes.length < end ? undefined : { start, end };
}

function frameOf(payload: Buffer): Buffer {
  const length = Buffer.alloc(8);
  length.writeBigUInt64BE(BigInt(payload.length));
  const header =
    payload.length < LENGTH_FOLLOWS.short
      ? [MASKED | payload.length]
      : payload.length <= 0xffff
        ? [MASKED | LENGTH_FOLLOWS.short, ...length.subarray(-2)]
        : [MASKED | LENGTH_FOLLOWS.long, ...length];
  return Buffer.concat([Buffer.of(WHOLE_TEXT, ...header), MASK, payload]);
}
