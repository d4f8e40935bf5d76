// struct nlmsghdr and nlmsgerr, from linux/netlink.h.
import { printable } from '../../common/text.ts';
import { Attributes } from './attributes.ts';

const HEADER_BYTES = 16;

export interface Message {
  readonly type: number;
  readonly flags: number;
  /** A view of the datagram. Copy it to keep it. */
  readonly payload: Buffer;
}

export function encodeMessage({ type, flags, payload }: Message): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt32LE(HEADER_BYTES + payload.length, 0);
  header.writeUInt16LE(type, 4);
  header.writeUInt16LE(flags, 6);
  return Buffer.concat([header, payload]);
}

/** Tests a payload in place. Making an object for each of a million messages would take seconds. */
export type PayloadTest = (data: Buffer, start: number) => boolean;

/** The first type that is not netlink's own, such as an error or the end of a dump. */
const NLMSG_MIN_TYPE = 16;

/** Throws if the datagram was cut short. */
export function decodeMessages(datagram: Buffer, isWanted?: PayloadTest): Message[] {
  const messages: Message[] = [];
  const size = datagram.length;
  const view = new DataView(datagram.buffer, datagram.byteOffset, size);
  for (let start = 0; start + HEADER_BYTES <= size; ) {
    const end = start + view.getUint32(start, true);
    if (end < start + HEADER_BYTES || end > size) throw new Error('a netlink message is incomplete');
    const type = view.getUint16(start + 4, true);
    const flags = view.getUint16(start + 6, true);
    if (!isWanted || type < NLMSG_MIN_TYPE || isWanted(datagram, start + HEADER_BYTES))
      messages.push({ type, flags, payload: datagram.subarray(start + HEADER_BYTES, end) });
    start = (end + 3) & ~3;
  }
  return messages;
}

const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const NLM_F_CAPPED = 0x100;
const NLMSGERR_ATTR_MSG = 1;
const ERRNO_BYTES = 4;

export interface Outcome {
  /** 0 for success. */
  readonly negativeErrno: number;
  /** The kernel's own words, if it has any. */
  readonly reason?: string;
}

/** Undefined unless the message ends the answer to a request or a dump. */
export function decodeOutcome({ type, flags, payload }: Message): Outcome | undefined {
  if (type !== NLMSG_ERROR && type !== NLMSG_DONE) return undefined;
  const negativeErrno = payload.readInt32LE();
  // An error quotes the request's header. Unless it is capped, it goes on to quote the rest, which may hold keys.
  if (type === NLMSG_ERROR && !(flags & NLM_F_CAPPED)) return { negativeErrno };
  const attributes = new Attributes(payload, ERRNO_BYTES + (type === NLMSG_ERROR ? HEADER_BYTES : 0));
  const reason = printable(attributes.text(NLMSGERR_ATTR_MSG) ?? '').replace(/\.$/, '');
  return { negativeErrno, reason: reason || undefined };
}
