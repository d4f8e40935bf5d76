// Receives what the kernel multicasts on netlink.
import { closeSync, readSync } from 'node:fs';
import { HOST } from '../../common/durations.ts';
import { errnoOf, messageOf } from '../../common/errors.ts';
import type { Log } from '../../common/report.ts';
import { attachFilter, setOption, whenReadable } from '../raw-sockets.ts';
import { decodeMessages, type Message } from './messages.ts';
import { DATAGRAM_BYTES, openNetlinkDescriptor, SOL_NETLINK } from './socket.ts';

const NETLINK_ADD_MEMBERSHIP = 1;
/** So that a flood cannot keep the daemon from its other work. */
const READS_AT_ONCE = 1000;

export interface Topic {
  readonly protocol: number;
  readonly groups: readonly number[];
  /** Classic BPF that spares the daemon messages which the listener would ignore. */
  readonly filter?: Buffer;
}

/**
 * Calls back with each message, or without one if some may have been missed. Gives a function that hands the listener all
 * that the kernel has sent until then.
 */
export function subscribe(topic: Topic, listener: (message?: Message) => void, log?: Log): () => void {
  const buffer = Buffer.allocUnsafeSlow(DATAGRAM_BYTES);
  let socket: number | undefined;

  /** Gives whether it read all there was. */
  function drain(fd: number): boolean {
    for (let reads = 0; reads < READS_AT_ONCE; reads++) {
      try {
        for (const message of decodeMessages(buffer.subarray(0, readSync(fd, buffer)))) listener(message);
      } catch (error) {
        if (errnoOf(error) === 'EAGAIN') return true;
        // Usually a burst has overflowed the socket.
        log?.debug(`Missed some of the kernel's notifications: ${messageOf(error)}`);
        listener();
      }
    }
    return false;
  }

  /** Opening can fail for lack of descriptors, memory or a module. Each retry calls the listener, which amounts to polling. */
  function open(isRetry: boolean): void {
    try {
      const fd = openSubscribed(topic);
      whenReadable(fd, () => drain(fd));
      socket = fd;
    } catch (error) {
      if (!isRetry) log?.warn(`Polling the kernel, since it sends no notifications: ${messageOf(error)}`);
      setTimeout(open, HOST.reopenNotificationsMs, true).unref();
    }
    if (isRetry) listener();
  }

  open(false);
  return () => {
    if (socket === undefined || !drain(socket)) listener();
  };
}

function openSubscribed({ protocol, groups, filter }: Topic): number {
  const fd = openNetlinkDescriptor(protocol);
  const refused = groups.find((group) => !setOption(fd, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, group));
  if (refused) {
    closeSync(fd);
    throw new Error(`could not join the netlink group ${refused}`);
  }
  if (filter) attachFilter(fd, filter);
  return fd;
}
