import { on, once } from 'node:events';
import { WebSocket } from 'ws';
import { formatEndpoint, ofFamily } from '../../common/address.ts';
import { abortable, childController, within } from '../../common/async.ts';
import { CALLS, ORIGINAL } from '../../common/durations.ts';
import { type ErrorCode, toWirescaleError, WirescaleError } from '../../common/errors.ts';
import { type Log, type Operation, orLog } from '../../common/report.ts';
import { parseJson } from '../../common/schemas.ts';
import { printable } from '../../common/text.ts';
import { lost, timedOut, violationBy } from '../../protocol/channel.ts';
import { unreachable } from '../../protocol/dial.ts';
import { MAX_FRAME_BYTES, MAX_UNREAD_MESSAGES, SUBPROTOCOL } from '../../protocol/limits.ts';
import { errorForPeer } from '../../protocol/peer-errors.ts';
import { cutOffFloods } from '../../protocol/wire.ts';
import { LEGACY_PORT } from '../../routing/numbers.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { type LegacyMessage, type LegacyOf, legacyErrorSchema, legacySchema, VERSION } from './messages.ts';

const MAX_MESSAGES = 100;

/** The original's error codes, with ours for each. */
const CODES = new Map<string, ErrorCode>([
  ['config_path_error', 'no-peer-file'],
  ['interface_exists', 'interface-exists'],
  ['ts_unreachable', 'no-direct-path'],
  ['handshake_mismatch', 'already-recovered'],
]);

/** One conversation with the original. */
export interface Session {
  readonly pair: Pair;
  readonly signal: AbortSignal;
  send(message: LegacyMessage): void;
  expect<Code extends LegacyMessage['code']>(...codes: Code[]): Promise<LegacyOf<Code>>;
  /** Sends the last message before both hosts stop tailscaled. As in the original, a ping confirms that it arrived. */
  sayGo(nat: boolean): Promise<void>;
  awaitGo(): Promise<void>;
}

/** Runs a conversation. If it fails, the peer is told why, in its own terms. */
export async function inSession<T>(
  socket: WebSocket,
  pair: Pair,
  parent: AbortSignal,
  log: Log,
  talk: (session: Session) => Promise<T>,
): Promise<T> {
  const ending = childController(parent);
  const { signal } = ending;
  const deadline = setTimeout(() => ending.abort(timedOut(pair, CALLS.conversationMs)), CALLS.conversationMs);
  const frames = on(socket, 'message', { close: ['close'], highWaterMark: MAX_UNREAD_MESSAGES });
  const post = (message: object): void => socket.send(JSON.stringify({ error_code: null, ...message }));
  const throwLost = (): never => {
    throw lost(pair);
  };
  const wasPinged = new Promise((resolve) => socket.once('ping', resolve));
  let received = 0;
  cutOffFloods(socket);
  // An error also ends `frames`, so the next `expect` reports the connection as lost.
  socket.on('error', orLog(log, `talk to ${pair.peer.name}`)).resume();

  async function expect<Code extends LegacyMessage['code']>(...codes: Code[]): Promise<LegacyOf<Code>> {
    while (received++ < MAX_MESSAGES) {
      const frame = await abortable(frames.next().catch(throwLost), signal);
      if (frame.done) throw lost(pair);
      const text = String(frame.value[0]);
      const error = parseJson(legacyErrorSchema, text);
      if (error) throw errorFrom(pair, error.error_code, error.error_message);
      const message = parseJson(legacySchema, text);
      if (codes.some((code) => code === message?.code)) return message as LegacyOf<Code>;
      if (message?.code !== 'info') break;
    }
    throw violationBy(pair, 'it sent an unexpected message');
  }

  try {
    return await talk({
      pair,
      signal,
      expect,
      send: post,
      async sayGo(nat) {
        post({ code: 'go', nat });
        socket.ping();
        if (!(await within(ORIGINAL.pingMs, once(socket, 'pong')).catch(throwLost))) throw lost(pair);
      },
      async awaitGo() {
        await expect('go');
        await within(ORIGINAL.pingMs, wasPinged);
      },
    });
  } catch (error) {
    const { code, message, hint } = errorForPeer(toWirescaleError(error), pair);
    const theirCode = [...CODES.keys()].find((name) => CODES.get(name) === code) ?? 'generic';
    post({ code: null, error_code: theirCode, error_message: `Error: ${pair.self.name} says: ${message} ${hint}` });
    throw error;
  } finally {
    clearTimeout(deadline);
    ending.abort();
    socket.close();
    setTimeout(() => socket.terminate(), ORIGINAL.connectMs).unref();
  }
}

/** Calls the original, and waits until our request is at the head of its queue. */
export async function callOriginal<T>(
  pair: Pair,
  { id, report, signal }: Operation,
  log: Log,
  talk: (session: Session) => Promise<T>,
): Promise<T> {
  const socket = connect(pair, log);
  await abortable(once(socket, 'open'), signal).catch(() => {
    socket.terminate();
    throw signal.reason ?? unreachable(pair);
  });
  return inSession(socket, pair, signal, log, async (session) => {
    session.send({ code: 'token', token: id, version: VERSION });
    session.send({ code: 'hello' });
    report.step(`${pair.peer.name} runs the Python original; waiting for our turn there`);
    await session.expect('ack');
    return talk(session);
  });
}

/** Only the original accepts a WebSocket without naming a subprotocol. Any failure to connect means no. */
export async function runsOriginal(pair: Pair, log: Log): Promise<boolean> {
  const socket = connect(pair, log, SUBPROTOCOL);
  const response = await within(ORIGINAL.connectMs / 2, once(socket, 'upgrade')).catch(
    orLog(log, `ask whether ${pair.peer.name} runs the Python original`),
  );
  socket.terminate();
  return response !== undefined && !response[0].headers['sec-websocket-protocol'];
}

function connect({ peer }: Pair, log: Log, ...subprotocols: string[]): WebSocket {
  const [address = ''] = [...ofFamily(4, peer.addresses), ...peer.addresses];
  const options = { maxPayload: MAX_FRAME_BYTES, perMessageDeflate: false, handshakeTimeout: ORIGINAL.connectMs };
  const socket = new WebSocket(`ws://${formatEndpoint({ address, port: LEGACY_PORT })}`, subprotocols, options);
  // Callers get a failure to connect from `once`. This also takes the error that terminating such a socket raises.
  return socket.on('error', orLog(log, `call ${peer.name} on port ${LEGACY_PORT}`));
}

function errorFrom({ peer }: Pair, code: string, message: string): WirescaleError {
  return new WirescaleError(CODES.get(code) ?? 'peer-failed', `${peer.name} says: ${printable(message, 400)}`, {
    hint: `See "journalctl -u wirescaled" on ${peer.name}.`,
  });
}
