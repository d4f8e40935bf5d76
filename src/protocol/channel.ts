import { onAbort } from '../common/async.ts';
import { CALLS } from '../common/durations.ts';
import { toWirescaleError, WirescaleError } from '../common/errors.ts';
import { parseJson } from '../common/schemas.ts';
import { formatDuration } from '../common/text.ts';
import type { Pair } from '../tailnet/identity.ts';
import { MAX_UNREAD_MESSAGES } from './limits.ts';
import { type Message, type MessageOf, type MessageType, messageSchema } from './messages.ts';
import { errorForPeer, errorFromPeer, shareableError } from './peer-errors.ts';
import type { Wire } from './wire.ts';

/** An open connection to a peer's daemon. */
export interface Connection {
  readonly wire: Wire;
  readonly pair: Pair;
}

/** One conversation with a peer, in checked messages. */
export interface Channel extends Pick<Wire, 'isPrivileged' | 'answersWithin' | 'fellSilent'> {
  readonly pair: Pair;
  /** Aborts, with the reason, once the conversation cannot go on. */
  readonly signal: AbortSignal;
  send(message: Message): void;
  /** The next message, which must be of one of these types. */
  expect<Type extends MessageType>(...types: Type[]): Promise<MessageOf<Type>>;
  expectWithin<Type extends MessageType>(timeoutMs: number, ...types: Type[]): Promise<MessageOf<Type>>;
  violation(what: string): WirescaleError;
  /** Tells the peer why we give up, and hangs up. */
  fail(error: unknown): void;
  close(): void;
}

/** Runs a conversation. However it ends, the peer learns of it and the wire is closed. */
export async function converse<T>(
  wire: Wire,
  pair: Pair,
  signal: AbortSignal,
  talk: (channel: Channel) => Promise<T>,
): Promise<T> {
  const channel = openChannel(wire, pair);
  const release = onAbort(signal, () => channel.fail(signal.reason));
  const deadline = setTimeout(() => channel.fail(timedOut(pair, CALLS.conversationMs)), CALLS.conversationMs);
  try {
    return await talk(channel);
  } catch (error) {
    channel.fail(error);
    throw error;
  } finally {
    release();
    clearTimeout(deadline);
    channel.close();
  }
}

function openChannel(wire: Wire, pair: Pair): Channel {
  const ending = new AbortController();
  const { signal } = ending;
  const unread: Message[] = [];
  let wake = (): void => undefined;

  function end(reason: WirescaleError): void {
    if (signal.aborted) return;
    ending.abort(reason);
    wire.close();
    wake();
  }

  function send(message: Message): void {
    if (!signal.aborted) wire.send(JSON.stringify(message));
  }

  function fail(error: unknown): void {
    const reason = toWirescaleError(error);
    send(errorForPeer(reason, pair));
    unread.length = 0;
    end(reason);
  }

  const violation = (what: string): WirescaleError => violationBy(pair, what);

  function receive(text: string): void {
    if (signal.aborted) return;
    const message = parseJson(messageSchema, text);
    if (!message) fail(violation('it sent a malformed or unknown message'));
    else if (message.type === 'error') {
      unread.length = 0;
      end(errorFromPeer(message, pair));
    } else if (unread.push(message) > MAX_UNREAD_MESSAGES) fail(violation('it sent too many messages'));
    wake();
  }

  async function expectWithin<Type extends MessageType>(timeoutMs: number, ...types: Type[]): Promise<MessageOf<Type>> {
    if (unread.length === 0 && !signal.aborted) {
      const timer = setTimeout(() => fail(timedOut(pair, timeoutMs)), timeoutMs);
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
      clearTimeout(timer);
    }
    // What came before an orderly hang-up is still to be read.
    const message = unread.shift();
    if (!message) throw signal.reason;
    if (!types.some((type) => type === message.type)) throw violation(`it sent "${message.type}" out of turn`);
    return message as MessageOf<Type>;
  }

  const close = (): void => end(lost(pair));
  wire.listen(receive, close);
  return {
    pair,
    isPrivileged: wire.isPrivileged,
    answersWithin: wire.answersWithin,
    fellSilent: wire.fellSilent,
    signal,
    send,
    expect: (...types) => expectWithin(CALLS.replyMs, ...types),
    expectWithin,
    violation,
    fail,
    close,
  };
}

export function violationBy({ peer }: Pair, what: string): WirescaleError {
  return shareableError(
    'protocol-error',
    `${peer.name} broke the protocol: ${what}.`,
    'Compare "wirescale --version" on both hosts, and update the older one.',
  );
}

export function lost({ peer }: Pair): WirescaleError {
  return new WirescaleError('peer-lost', `Lost the connection to ${peer.name}.`, {
    hint: `Check "systemctl status wirescaled" on ${peer.name} and "tailscale ping ${peer.name}", then try again.`,
  });
}

export function timedOut({ self, peer }: Pair, ms: number): WirescaleError {
  return shareableError(
    'peer-lost',
    `${self.name} gave up on ${peer.name} after ${formatDuration(ms)}.`,
    'See "journalctl -u wirescaled" on both hosts, then try again.',
  );
}
