import { closeSync, read, readSync, write, writeSync } from 'node:fs';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { promisify } from 'node:util';
import { FAMILIES, type Family } from '../../common/address.ts';
import { createLocks } from '../../common/async.ts';
import { hostFailure } from '../../common/errors.ts';
import { openDatagramSocket, setOption, systemError } from '../raw-sockets.ts';
import { join, type Part } from './attributes.ts';
import { decodeMessages, decodeOutcome, encodeMessage, type Outcome, type PayloadTest } from './messages.ts';

export const NETLINK_ROUTE = 0;
export const NETLINK_NETFILTER = 12;
export const NETLINK_GENERIC = 16;

export const NLM_F_REPLACE = 0x100;
export const NLM_F_EXCL = 0x200;
export const NLM_F_CREATE = 0x400;
const NLM_F_REQUEST = 0x1;
const NLM_F_ACK = 0x4;
const NLM_F_DUMP = 0x300;
const NLM_F_DUMP_INTR = 0x10;

const AF_NETLINK = 16;
export const SOL_NETLINK = 270;
const NETLINK_CAP_ACK = 10;
const NETLINK_EXT_ACK = 11;
const NETLINK_GET_STRICT_CHK = 12;
export const ADDRESS_FAMILY: Readonly<Record<Family, number>> = { 4: 2, 6: 10 };

/** The size of a receive buffer. The kernel's datagrams fill at most half of it. */
export const DATAGRAM_BYTES = 65_536;
/** A longer dump is read in the thread pool, so that it does not delay heartbeats. */
const READS_IN_PLACE = 8;
/** So that a long run of requests does not delay heartbeats, the event loop runs after this many. */
const REQUESTS_IN_PLACE = 64;
const DUMP_TRIES = 5;

const readInPool = promisify(read);

/**
 * The kernel does a request's work within the write. Slow work is written from the thread pool. The rest is written in
 * place, and on another socket: on a busy host, each trip through the pool waits for the event loop to go round.
 */
export interface Netlink {
  /** The payloads of the replies. A refusal is thrown as a system error, with its `code` and the kernel's reason. */
  request(type: number, parts: readonly Part[], flags?: number): Promise<Buffer[]>;
  /** For a request that loads no module and waits for no other processor. */
  quickRequest(type: number, parts: readonly Part[], flags?: number): Promise<Buffer[]>;
  /** Replies that are not wanted take no memory. A dump that needs such a test counts as slow. */
  dump(type: number, parts: readonly Part[], isWanted?: PayloadTest): Promise<Buffer[]>;
}

type Exchange = (type: number, parts: readonly Part[], flags: number, isWanted?: PayloadTest) => Promise<Answer>;

interface Answer extends Outcome {
  readonly payloads: Buffer[];
  /** What was being dumped changed meanwhile. */
  readonly isInconsistent: boolean;
}

export function familyFromKernel(number: number | undefined): Family | undefined {
  return FAMILIES.find((family) => ADDRESS_FAMILY[family] === number);
}

export function openNetlinkDescriptor(protocol: number): number {
  // struct sockaddr_nl, with the port left to the kernel.
  return openDatagramSocket(protocol, 'bind', Buffer.alloc(12).fill(AF_NETLINK, 0, 1));
}

/** On a strict socket, the kernel leaves out of a dump what does not match the request's header. */
export function openNetlink(protocol: number, { isStrict = false } = {}): Netlink {
  let written = 0;
  const slowly = createExchange(protocol, isStrict, promisify(write));
  const quickly = createExchange(protocol, isStrict, async (fd, request) => {
    if (++written % REQUESTS_IN_PLACE === 0) await yieldToEventLoop();
    writeSync(fd, request);
  });
  return {
    request: async (type, parts, flags = 0) => (await slowly(type, parts, flags | NLM_F_ACK)).payloads,
    quickRequest: async (type, parts, flags = 0) => (await quickly(type, parts, flags | NLM_F_ACK)).payloads,
    async dump(type, parts, isWanted) {
      for (let tries = 1; ; tries++) {
        const { payloads, isInconsistent } = await (isWanted ? slowly : quickly)(type, parts, NLM_F_DUMP, isWanted);
        if (!isInconsistent || tries === DUMP_TRIES) return payloads;
      }
    },
  };
}

/** One socket, opened when it is first used, and one request at a time. */
function createExchange(
  protocol: number,
  isStrict: boolean,
  send: (fd: number, request: Buffer) => Promise<unknown>,
): Exchange {
  const buffer = Buffer.allocUnsafeSlow(DATAGRAM_BYTES);
  const locks = createLocks();
  let socket: number | undefined;

  function open(): number {
    const fd = openNetlinkDescriptor(protocol);
    // With these two, a refusal says why, and does not quote the whole request.
    setOption(fd, SOL_NETLINK, NETLINK_EXT_ACK, 1);
    setOption(fd, SOL_NETLINK, NETLINK_CAP_ACK, 1);
    if (isStrict) setOption(fd, SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1);
    return fd;
  }

  /** The kernel has the first reply ready when the write returns, and the next when a read does, so no read blocks. */
  async function converse(fd: number, request: Buffer, isWanted?: PayloadTest): Promise<Answer> {
    await send(fd, request);
    const payloads: Buffer[] = [];
    let isInconsistent = false;
    for (let reads = 0; ; reads++) {
      const length =
        reads < READS_IN_PLACE
          ? readSync(fd, buffer)
          : (await readInPool(fd, buffer, 0, buffer.length, null)).bytesRead;
      for (const message of decodeMessages(buffer.subarray(0, length), isWanted)) {
        isInconsistent ||= (message.flags & NLM_F_DUMP_INTR) !== 0;
        const outcome = decodeOutcome(message);
        if (outcome) return { ...outcome, payloads, isInconsistent };
        payloads.push(Buffer.from(message.payload));
      }
    }
  }

  return async (type, parts, flags, isWanted) => {
    const request = encodeMessage({ type, flags: flags | NLM_F_REQUEST, payload: join(parts) });
    const answer = await locks.hold('socket', async () => {
      try {
        socket ??= open();
        return await converse(socket, request, isWanted);
      } catch (error) {
        // What is left unread would pass for the next request's answer.
        if (socket !== undefined) closeSync(socket);
        socket = undefined;
        throw hostFailure('get an answer from the kernel', error);
      }
    });
    if (answer.negativeErrno < 0) throw systemError(answer.negativeErrno, answer.reason);
    return answer;
  };
}
