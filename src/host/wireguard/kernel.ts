// WireGuard's generic netlink family, from linux/wireguard.h.
import type { Cidr, Endpoint } from '../../common/address.ts';
import { addressFromBytes, addressOf, addressToBytes, familyOf, lengthOf } from '../../common/address.ts';
import { ignoring } from '../../common/errors.ts';
import { type Key, keyBytes } from '../../common/keys.ts';
import { LINK_GROUP } from '../../routing/numbers.ts';
import { Attributes, bytes, nested, type Part, text, u8, u16, u32 } from '../netlink/attributes.ts';
import { changeLink, createLink } from '../netlink/links.ts';
import { ADDRESS_FAMILY, familyFromKernel, type Netlink } from '../netlink/socket.ts';
import type { Backend, DeviceChange, DeviceState } from './device.ts';

const CONTROLLER = { ID: 16, GETFAMILY: 3, FAMILY_ID: 1, FAMILY_NAME: 2 } as const;
const COMMAND = { GET_DEVICE: 0, SET_DEVICE: 1 } as const;
const DEVICE = { IFNAME: 2, PRIVATE_KEY: 3, PUBLIC_KEY: 4, LISTEN_PORT: 6, FWMARK: 7, PEERS: 8 } as const;
const PEER = {
  PUBLIC_KEY: 1,
  PRESHARED_KEY: 2,
  FLAGS: 3,
  ENDPOINT: 4,
  KEEPALIVE: 5,
  LAST_HANDSHAKE: 6,
  RX_BYTES: 7,
  TX_BYTES: 8,
  ALLOWED_IPS: 9,
} as const;
const ALLOWED_IP = { FAMILY: 1, ADDRESS: 2, CIDR_MASK: 3 } as const;
const REMOVE_PEER = 1;
const REPLACE_ALLOWED_IPS = 2;
const LIST_ITEM = 0;
const HEADER_BYTES = 4;

/** An attribute's length has 16 bits, and each network takes up to 40 bytes. */
const NETWORKS_PER_MESSAGE = 1000;

/** Undefined if the kernel has no WireGuard. Asking loads its module. */
export async function openKernelBackend(route: Netlink, generic: Netlink): Promise<Backend | undefined> {
  const question = [header(CONTROLLER.GETFAMILY), text(CONTROLLER.FAMILY_NAME, 'wireguard')];
  const [reply] = (await generic.request(CONTROLLER.ID, question).catch(ignoring('ENOENT'))) ?? [];
  const family = reply && new Attributes(reply, HEADER_BYTES).u16(CONTROLLER.FAMILY_ID);
  if (!family) return undefined;
  const set = (device: string, parts: readonly Part[]): Promise<unknown> =>
    generic.request(family, [header(COMMAND.SET_DEVICE), text(DEVICE.IFNAME, device), ...parts]);
  return {
    name: 'kernel',
    create: (device) => createLink(route, device, 'wireguard', LINK_GROUP),
    start: (device, mtu) => changeLink(route, device, { mtu, up: true }),
    async change(device, change) {
      for (const parts of encodeChange(change)) await set(device, parts);
    },
    async cycleKeepalive(device, publicKey, values) {
      const peers = values.map((value) => encodePeer(publicKey, [u16(PEER.KEEPALIVE, value)]));
      await set(device, [nested(DEVICE.PEERS, peers)]);
    },
    async read(device, peer) {
      const parts = [header(COMMAND.GET_DEVICE), text(DEVICE.IFNAME, device)];
      // ENOTSUP: some other kind of link has taken the name.
      const [first] = (await generic.dump(family, parts).catch(ignoring('ENODEV', 'ENOTSUP'))) ?? [];
      return first && decodeDevice(new Attributes(first, HEADER_BYTES), peer);
    },
  };
}

/** struct genlmsghdr, version 1 */
function header(command: number): Buffer {
  return Buffer.of(command, 1, 0, 0);
}

function* encodeChange({ privateKey, listenPort, fwMark, peer }: DeviceChange): Generator<Part[]> {
  const forPeer = (parts: readonly Part[]): Part => peer && nested(DEVICE.PEERS, [encodePeer(peer.publicKey, parts)]);
  yield [
    privateKey !== undefined && bytes(DEVICE.PRIVATE_KEY, keyBytes(privateKey)),
    listenPort !== undefined && u16(DEVICE.LISTEN_PORT, listenPort),
    fwMark !== undefined && u32(DEVICE.FWMARK, fwMark),
    forPeer([
      peer?.isRemoved === true && u32(PEER.FLAGS, REMOVE_PEER),
      peer?.presharedKey !== undefined && bytes(PEER.PRESHARED_KEY, keyBytes(peer.presharedKey)),
      peer?.endpoint && bytes(PEER.ENDPOINT, encodeSockaddr(peer.endpoint)),
      peer?.keepalive !== undefined && u16(PEER.KEEPALIVE, peer.keepalive),
    ]),
  ];
  const networks = peer?.addAllowedIps ?? [];
  for (let start = 0; start < networks.length; start += NETWORKS_PER_MESSAGE) {
    const batch = nested(PEER.ALLOWED_IPS, networks.slice(start, start + NETWORKS_PER_MESSAGE).map(encodeNetwork));
    yield [forPeer([start === 0 && peer?.replacesAllowedIps && u32(PEER.FLAGS, REPLACE_ALLOWED_IPS), batch])];
  }
}

function encodePeer(publicKey: Key, parts: readonly Part[]): Buffer {
  return nested(LIST_ITEM, [bytes(PEER.PUBLIC_KEY, keyBytes(publicKey)), ...parts]);
}

function encodeNetwork(network: Cidr): Buffer {
  return nested(LIST_ITEM, [
    u16(ALLOWED_IP.FAMILY, ADDRESS_FAMILY[familyOf(network)]),
    bytes(ALLOWED_IP.ADDRESS, addressToBytes(addressOf(network))),
    u8(ALLOWED_IP.CIDR_MASK, lengthOf(network)),
  ]);
}

function decodeDevice(device: Attributes, peerKey: Key | undefined): DeviceState {
  // A hook may add other peers, but the kernel lists ours first for as long as it is there.
  const first = device.nested(DEVICE.PEERS).nested(LIST_ITEM);
  const hasPeer = first.bytes(PEER.PUBLIC_KEY)?.toString('base64') === (peerKey ?? '');
  const peer = hasPeer ? first : new Attributes(Buffer.alloc(0));
  const sockaddr = peer.bytes(PEER.ENDPOINT, 16);
  const timespec = peer.bytes(PEER.LAST_HANDSHAKE, 16) ?? Buffer.alloc(16);
  return {
    publicKey: () => device.bytes(DEVICE.PUBLIC_KEY)?.toString('base64'),
    hasPeer,
    presharedKey: peer.bytes(PEER.PRESHARED_KEY)?.toString('base64'),
    listenPort: device.u16(DEVICE.LISTEN_PORT) ?? 0,
    endpoint: sockaddr && decodeSockaddr(sockaddr),
    lastHandshake: Number(timespec.readBigInt64LE(0) * 1000n + timespec.readBigInt64LE(8) / 1_000_000n),
    rxBytes: peer.u64(PEER.RX_BYTES) ?? 0,
    txBytes: peer.u64(PEER.TX_BYTES) ?? 0,
  };
}

/** struct sockaddr_in and sockaddr_in6 */
const SOCKADDR = { 4: { size: 16, from: 4, to: 8 }, 6: { size: 28, from: 8, to: 24 } } as const;

function encodeSockaddr({ address, port }: Endpoint): Buffer {
  const family = familyOf(address);
  const sockaddr = Buffer.alloc(SOCKADDR[family].size);
  sockaddr.writeUInt16LE(ADDRESS_FAMILY[family], 0);
  sockaddr.writeUInt16BE(port, 2);
  sockaddr.set(addressToBytes(address), SOCKADDR[family].from);
  return sockaddr;
}

function decodeSockaddr(sockaddr: Buffer): Endpoint | undefined {
  const family = familyFromKernel(sockaddr.readUInt16LE(0));
  if (!family) return undefined;
  const { from, to } = SOCKADDR[family];
  return { address: addressFromBytes(sockaddr.subarray(from, to)), port: sockaddr.readUInt16BE(2) };
}
