import { createSocket, type Socket } from 'node:dgram';
import { Socket as TcpSocket } from 'node:net';
import { addressToBytes, type Endpoint, type Family } from '../common/address.ts';
import { ADDRESS_FAMILY } from './netlink/socket.ts';
import { openDatagramSocket, openStreamSocket, SOL_SOCKET, setOption } from './raw-sockets.ts';

const SO_REUSEADDR = 2;
const SO_DONTROUTE = 5;
const SO_MARK = 36;
const IPPROTO_IPV6 = 41;
const IPV6_V6ONLY = 26;
/** The size of struct sockaddr_in6, which is the larger. */
const ADDRESS_BYTES = 28;

export interface Routing {
  readonly mark: number;
  /** The socket reaches only attached networks, and sends nothing through a gateway. */
  readonly staysOnLink?: boolean;
}

/** A UDP socket on every address of one family. It gets the mark only if the caller is root. Port 0 is any free one. */
export function bindMarkedSocket(family: Family, port: number, routing: Routing): Socket {
  const fd = openDatagramSocket(0, 'bind', socketAddress(family, port), (unbound) => {
    setRouting(unbound, routing);
    if (family === 6) setOption(unbound, IPPROTO_IPV6, IPV6_V6ONLY, 1);
  });
  const socket = createSocket(`udp${family}`).bind({ fd });
  // libuv switches SO_REUSEADDR on for a descriptor that it is given, which would let any user share the port.
  setOption(fd, SOL_SOCKET, SO_REUSEADDR, 0);
  return socket;
}

/** A TCP connection over IPv4. It can be written to at once, and a failure to connect comes as an error event. */
export function connectMarkedSocket({ address, port }: Endpoint, routing: Routing): TcpSocket {
  const to = socketAddress(4, port);
  to.set(addressToBytes(address), 4);
  return new TcpSocket({ fd: openStreamSocket(to, (fd) => setRouting(fd, routing)) });
}

function setRouting(fd: number, { mark, staysOnLink }: Routing): void {
  setOption(fd, SOL_SOCKET, SO_MARK, mark);
  if (staysOnLink) setOption(fd, SOL_SOCKET, SO_DONTROUTE, 1);
}

function socketAddress(family: Family, port: number): Buffer {
  const address = Buffer.alloc(ADDRESS_BYTES);
  address.writeUInt16LE(ADDRESS_FAMILY[family], 0);
  address.writeUInt16BE(port, 2);
  return address;
}
