// HTTP over tailscaled's socket. The policy is polled for as long as a transparent tunnel is up, so a reply that has not
// changed must cost next to nothing. node:http copies each one twice, and collecting those copies was most of an idle
// daemon's work. HTTP/1.0 needs no parser: the body is all that follows the header.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';

const NEWLINE = 10;
const END_OF_HEADER = '\r\n\r\n';
const READ_BYTES = 65_536;

export interface Reply {
  readonly status: number;
  readonly version: string;
  /** The very same object as last time, if the question is polled and the bytes are the same. */
  readonly body: Buffer;
}

export interface Question {
  readonly method: 'GET' | 'POST';
  readonly path: string;
  readonly timeoutMs: number;
  readonly isPolled?: boolean;
  /** The reply never ends, so only its first line is read. */
  readonly isStream?: boolean;
}

export interface HttpClient {
  ask(question: Question): Promise<Reply>;
  /** Calls back for each piece of an endless reply. Settles when tailscaled ends it. */
  follow(path: string, onData: () => void, signal: AbortSignal): Promise<void>;
}

export function createHttpClient(socketPath: () => string): HttpClient {
  const buffer = Buffer.alloc(READ_BYTES);
  const lastBodies = new Map<string, Buffer>();

  /** All sockets read into one buffer, so `onData` must copy what it keeps. It returns whether to read on. */
  function send(method: string, path: string, onData: (piece: Buffer) => boolean, signal?: AbortSignal): Socket {
    const callback = (length: number): boolean => onData(buffer.subarray(0, length)) || !socket.destroy();
    const socket: Socket = connect({ path: socketPath(), onread: { buffer, callback }, ...(signal && { signal }) });
    socket.write(`${method} /localapi/v0/${path} HTTP/1.0\r\nHost: local-tailscaled.sock\r\nContent-Length: 0\r\n\r\n`);
    return socket;
  }

  return {
    async ask({ method, path, timeoutMs, isPolled, isStream }) {
      const body = collectBody(lastBodies.get(path));
      let header = '';
      const socket = send(method, path, (piece) => {
        let rest = piece;
        while (!header.endsWith(END_OF_HEADER) && rest.length > 0) {
          const end = rest.indexOf(NEWLINE) + 1 || rest.length;
          header += rest.toString('latin1', 0, end);
          rest = rest.subarray(end);
        }
        const end = isStream ? rest.indexOf(NEWLINE) : -1;
        body.add(end < 0 ? rest : rest.subarray(0, end));
        return end < 0;
      });
      const timer = setTimeout(() => socket.destroy(new Error('it does not answer')), timeoutMs);
      await once(socket, 'close').finally(() => clearTimeout(timer));

      const field = (name: RegExp): string | undefined => name.exec(header)?.[1];
      const status = field(/^HTTP\/1\.\d (\d{3})/);
      const bytes = body.whole();
      const isCut = !isStream && bytes.length < Number(field(/^content-length: *(\d+)/im) ?? 0);
      if (!status || !header.endsWith(END_OF_HEADER) || isCut) throw new Error('it hung up');
      if (isPolled) lastBodies.set(path, bytes);
      return { status: Number(status), version: field(/^tailscale-version: *(.*)/im) ?? '', body: bytes };
    },

    async follow(path, onData, signal) {
      function onPiece(): boolean {
        onData();
        return true;
      }
      await once(send('GET', path, onPiece, signal), 'close');
    },
  };
}

/** Collects a reply's body. It copies nothing for as long as the bytes match those of the last reply. */
function collectBody(last: Buffer = Buffer.alloc(0)): { add(piece: Buffer): void; whole(): Buffer } {
  let same = 0;
  const different: Buffer[] = [];
  return {
    add(piece) {
      if (different.length === 0 && piece.equals(last.subarray(same, same + piece.length))) same += piece.length;
      else different.push(Buffer.from(piece));
    },
    whole: () =>
      different.length === 0 && same === last.length ? last : Buffer.concat([last.subarray(0, same), ...different]),
  };
}
