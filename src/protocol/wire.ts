import type { WebSocket } from 'ws';
import { within } from '../common/async.ts';
import { CONNECTIONS } from '../common/durations.ts';
import { type Log, orLog, randomHex } from '../common/report.ts';
import { createTokenBucket } from '../common/token-bucket.ts';
import { FRAMES_PER_CONNECTION, MAX_UNSENT_BYTES } from './limits.ts';

/** An ordered stream of text frames to a peer. */
export interface Wire {
  /** True if the call went to the privileged port, so that root owns both ends. */
  readonly isPrivileged: boolean;
  send(text: string): void;
  /** Sends what is queued, then hangs up. */
  close(): void;
  listen(onText: (text: string) => void, onClose: () => void): void;
  /** Whether a ping comes back in time. */
  answersWithin(ms: number): Promise<boolean>;
  /** True if we hung up because the peer had stopped answering pings. */
  fellSilent(): boolean;
}

const PINGS_TO_MISS = 3;

/** The URL's path: 'talk' for one conversation, 'line' for a control connection, 'callback' for a requested one. */
export const PURPOSES = ['talk', 'line', 'callback'] as const;
export type Purpose = (typeof PURPOSES)[number];

export function wireOver(socket: WebSocket, purpose: Purpose, isPrivileged: boolean, log: Log): Wire {
  // A control connection stays silent, so that Tailscale can let its own path go idle.
  const fellSilent = purpose === 'line' ? () => false : pingUntilClosed(socket);
  cutOffFloods(socket);
  // A close event follows every error, and that is how the listener learns of it.
  const logError = orLog(log, 'talk to a peer');
  const onSent = (error?: Error): void => error && logError(error);
  socket.on('error', logError);
  // Frames can come in the same packet as the HTTP reply, before anyone listens.
  socket.pause();

  return {
    isPrivileged,
    fellSilent,
    async answersWithin(ms) {
      const nonce = randomHex(4);
      const answered = new Promise<boolean>((resolve) =>
        socket.on('pong', (data) => String(data) === nonce && resolve(true)),
      );
      socket.ping(nonce, undefined, onSent);
      return (await within(ms, answered)) ?? false;
    },
    send: (text) => socket.send(text, onSent),
    close() {
      socket.close();
      setTimeout(() => socket.terminate(), CONNECTIONS.lingerMs).unref();
    },
    listen(onText, onClose) {
      socket.on('message', (data) => onText(data.toString())).on('close', onClose);
      if (socket.readyState === socket.CLOSED) onClose();
      socket.resume();
    },
  };
}

/** Pings tell a peer that has vanished from one that is busy with a slow hook. */
function pingUntilClosed(socket: WebSocket): Wire['fellSilent'] {
  let missed = 0;
  const pinger = setInterval(
    () => (++missed > PINGS_TO_MISS ? socket.terminate() : socket.ping()),
    CONNECTIONS.pingEveryMs,
  );
  socket.on('pong', () => {
    missed = 0;
  });
  socket.on('close', () => clearInterval(pinger));
  return () => missed > PINGS_TO_MISS;
}

export function cutOffFloods(socket: WebSocket): void {
  const mayReceive = createTokenBucket(FRAMES_PER_CONNECTION);
  for (const event of ['message', 'ping', 'pong']) {
    socket.on(event, () => (mayReceive() && socket.bufferedAmount < MAX_UNSENT_BYTES) || socket.terminate());
  }
}
