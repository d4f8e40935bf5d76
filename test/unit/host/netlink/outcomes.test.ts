// The ends of answers as Linux 6.1 sent them. Each begins with a header: length, type, flags, sequence and port.
import { expect, test } from 'vitest';
import { errnoOf } from '../../../../src/common/errors.ts';
import { bytes, text } from '../../../../src/host/netlink/attributes.ts';
import { decodeMessages, decodeOutcome, encodeMessage } from '../../../../src/host/netlink/messages.ts';
import { systemError } from '../../../../src/host/raw-sockets.ts';

const outcomesOf = (listing: string) =>
  decodeMessages(Buffer.from(listing.replace(/#.*|\s/g, ''), 'hex')).map(decodeOutcome);

test.for([
  [
    'a refused request',
    `48000000 0200 0003 00000000 e94540d9
     eaffffff 30000000 1300 0500 00000000 00000000  # the errno, and the request's header
     2100 0100 6d7475206c657373207468616e20646576696365206d696e696d756d00 000000`,
    [{ negativeErrno: -22, reason: 'mtu less than device minimum' }],
  ],
  [
    'a refused attribute',
    `78000000 0200 0003 00000000 5ffe18ab
     deffffff 30000000 1300 0500 00000000 00000000
     2700 0100 417474726962757465206661696c656420706f6c6963792076616c69646174696f6e00 00
     0800 0200 28000000  # its offset, and then its policy
     2400 0480 0c00040000000000000000000c000500ffffffff000000000800010004000000`,
    [{ negativeErrno: -34, reason: 'Attribute failed policy validation' }],
  ],
  [
    'a refused dump',
    `48000000 0300 0202 00000000 517f26f2
     eaffffff
     3200 0100 496e76616c69642076616c75657320696e2068656164657220666f72204649422064756d70207265717565737400 0000`,
    [{ negativeErrno: -22, reason: 'Invalid values in header for FIB dump request' }],
  ],
  [
    'a refusal without words',
    '24000000 0200 0001 00000000 65e731de  edffffff 2c000000 1300 0500 00000000 00000000',
    [{ negativeErrno: -19 }],
  ],
  [
    'a request that succeeded',
    '24000000 0200 0001 00000000 8000deb5  00000000 28000000 1300 0500 00000000 00000000',
    [{ negativeErrno: 0 }],
  ],
  [
    'a dump that succeeded',
    `30000000 6800 0200 00000000 60b551fb  02fd00000000000008000100010000000800050004000000080006000a4d0002
     14000000 0300 0200 00000000 60b551fb  00000000`,
    [undefined, { negativeErrno: 0 }],
  ],
] as const)('%s', ([, listing, expected]) => {
  expect(outcomesOf(listing)).toEqual(expected);
});

const refusal = (flags: number, ...rest: Buffer[]) =>
  decodeOutcome({ type: 2, flags, payload: Buffer.concat([Buffer.from('eaffffff', 'hex'), ...rest]) });

test('nothing is read from a quoted request, even a key that lies where the words would', () => {
  const request = encodeMessage({ type: 30, flags: 5, payload: bytes(1, Buffer.alloc(32, 'secret')) });
  expect(refusal(0x200, request, text(1, 'words'))).toEqual({ negativeErrno: -22 });
});

test("the kernel's words become part of one sentence, and leave the code alone", () => {
  const { negativeErrno, reason } = refusal(0x300, Buffer.alloc(16), text(1, 'Unknown\n\x1bdevice.\n'));
  const error = systemError(negativeErrno, reason);
  expect([errnoOf(error), error.message]).toEqual(['EINVAL', 'invalid argument (EINVAL): Unknown device']);
  expect(systemError(negativeErrno).message).toBe('invalid argument (EINVAL)');
});
