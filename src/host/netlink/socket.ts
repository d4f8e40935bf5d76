import { getSystemErrorMap } from 'node:util';
// The package's index also loads its Wi-Fi and traffic-control tables, a megabyte that we never use.
import { createNetlink } from 'netlink/dist/netlink.js';
import type { Family } from '../../common/address.ts';
import { createLocks } from '../../common/async.ts';
import { hostFailure } from '../../common/errors.ts';
import { join, type Part } from './attributes.ts';

export const NETLINK_ROUTE = 0;
export const NETLINK_NETFILTER = 12;
export const NETLINK_GENERIC = 16;

export const NLM_F_REPLACE = 0x100;
export const NLM_F_EXCL = 0x200;
export const NLM_F_CREATE = 0x400;
const NLM_F_DUMP = 0x300;
const NLM_F_DUMP_INTR = 0x10;
const NLMSG_ERROR = 2;

export const ADDRESS_FAMILY: Readonly<Record<Family, number>> = { 4: 2, 6: 10 };

const TIMEOUT_MS = 10_000;
const DUMP_TRIES = 5;

export interface Netlink {
  /** The payloads of the replies. A refusal is thrown as a system error, with its `code`. */
  request(type: number, parts: readonly Part[], flags?: number): Promise<Buffer[]>;
  dump(type: number, parts: readonly Part[]): Promise<Buffer[]>;
}

export function familyFromKernel(number: number | undefined): Family | undefined {
  return ([4, 6] as const).find((family) => ADDRESS_FAMILY[family] === number);
}

export function openNetlink(protocol: number): Netlink {
  let socket: ReturnType<typeof createNetlink> | undefined;
  // The kernel runs one dump at a time on a socket, and the package cannot untangle interleaved replies.
  const turns = createLocks();

  function open(): NonNullable<typeof socket> {
    // The addon closes a socket after any error, so the next request opens another.
    return createNetlink(protocol).on('error', () => {
      socket = undefined;
    });
  }

  function exchange(type: number, parts: readonly Part[], flags: number): Promise<{ flags: number; data: Buffer }[]> {
    return turns.hold('socket', async () => {
      socket ??= open();
      const [replies] = await socket
        .request(type, join(parts), { flags, timeout: TIMEOUT_MS, checkError: false })
        .catch((error: unknown) => {
          throw hostFailure('get an answer from the kernel', error);
        });
      const verdict = replies.find((reply) => reply.type === NLMSG_ERROR)?.data.readInt32LE();
      if (verdict) throw systemError(verdict);
      return verdict === 0 ? [] : replies;
    });
  }

  return {
    request: async (type, parts, flags = 0) => (await exchange(type, parts, flags)).map(({ data }) => data),
    async dump(type, parts) {
      for (let tries = 1; ; tries++) {
        const replies = await exchange(type, parts, NLM_F_DUMP);
        const changedMeanwhile = replies.some(({ flags }) => flags & NLM_F_DUMP_INTR);
        if (!changedMeanwhile || tries === DUMP_TRIES) return replies.map(({ data }) => data);
      }
    },
  };
}

export function systemError(negativeErrno: number): Error {
  const [code, description] = getSystemErrorMap().get(negativeErrno) ?? [`errno ${-negativeErrno}`, 'refused'];
  return Object.assign(new Error(`${description} (${code})`), { code });
}
