// The sockets that Node cannot make: netlink, UNIX datagram, and UDP or TCP with a mark. The C library makes them, and Node
// then reads, writes and closes them like any descriptor.
import { closeSync, constants } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import koffi from 'koffi';

const SOCK_STREAM = 1;
const SOCK_DGRAM = 2;
const EINPROGRESS = 115;
const SOCK_CLOEXEC = 0o2000000;
export const SOL_SOCKET = 1;
const SO_ATTACH_FILTER = 26;
const INSTRUCTION_BYTES = 8;

export const libc = koffi.load(null);
const socket = libc.func('int socket(int, int, int)');
const bind = libc.func('int bind(int, const void *, unsigned int)');
const connect = libc.func('int connect(int, const void *, unsigned int)');
const setsockopt = libc.func('int setsockopt(int, int, int, const void *, unsigned int)');
const filterProgram = koffi.struct({ length: 'unsigned short', instructions: 'const void *' });
const setFilter = libc.func('setsockopt', 'int', ['int', 'int', 'int', koffi.pointer(filterProgram), 'unsigned int']);

export function systemError(negativeErrno: number, reason?: string): Error {
  const [code, description] = getSystemErrorMap().get(negativeErrno) ?? [`errno ${-negativeErrno}`, 'refused'];
  return Object.assign(new Error(`${description} (${code})${reason ? `: ${reason}` : ''}`), { code });
}

export function checked(result: number): number {
  if (result < 0) throw systemError(-koffi.errno());
  return result;
}

/** Gives a descriptor that never blocks. `address` is a struct sockaddr, which begins with the family. */
export function openDatagramSocket(
  protocol: number,
  action: 'bind' | 'connect',
  address: Buffer,
  prepare?: (fd: number) => void,
): number {
  return open(SOCK_DGRAM, protocol, address, (fd) => {
    prepare?.(fd);
    checked({ bind, connect }[action](fd, address, address.length));
  });
}

/** The same for a TCP connection, which is still being made when this returns. */
export function openStreamSocket(address: Buffer, prepare: (fd: number) => void): number {
  return open(SOCK_STREAM, 0, address, (fd) => {
    prepare(fd);
    const result = connect(fd, address, address.length);
    if (koffi.errno() !== EINPROGRESS) checked(result);
  });
}

function open(type: number, protocol: number, address: Buffer, setUp: (fd: number) => void): number {
  const fd = checked(socket(address.readUInt16LE(), type | SOCK_CLOEXEC | constants.O_NONBLOCK, protocol));
  try {
    setUp(fd);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Gives whether the kernel accepted the option. */
export function setOption(fd: number, level: number, option: number, value: number): boolean {
  return setsockopt(fd, level, option, Uint32Array.of(value), Uint32Array.BYTES_PER_ELEMENT) === 0;
}

/** Has the kernel drop the datagrams for which a program of classic BPF returns 0. Gives whether it took the program. */
export function attachFilter(fd: number, instructions: Buffer): boolean {
  const program = { length: instructions.length / INSTRUCTION_BYTES, instructions };
  return setFilter(fd, SOL_SOCKET, SO_ATTACH_FILTER, program, koffi.sizeof(filterProgram)) === 0;
}

/** Calls back while there is something to read, or an error to collect. It does not keep the process alive. */
export function whenReadable(fd: number, listener: () => void): void {
  // Node runs no promise jobs after the addon's callback, so the listener is called from the event loop.
  const onEvent = (): void =>
    void setImmediate(() => {
      listener();
      // libuv stops polling at an error.
      handle.start({ readable: true }, onEvent);
    });
  const handle = koffi.node.poll(fd, { readable: true }, onEvent);
  handle.unref();
}
