// The binding request and response of RFC 8489, as Tailscale's servers speak them.
import { crc32 } from 'node:zlib';
import { addressFromBytes, type Endpoint, unmapped } from '../common/address.ts';

export const TRANSACTION_BYTES = 12;

const HEADER_BYTES = 20;
const MAGIC_COOKIE = 0x2112a442;
const BINDING = { REQUEST: 0x0001, SUCCESS: 0x0101 } as const;
const ATTRIBUTE = {
  MAPPED: 0x0001,
  XOR_MAPPED: 0x0020,
  OLD_XOR_MAPPED: 0x8020,
  SOFTWARE: 0x8022,
  FINGERPRINT: 0x8028,
} as const;
const FINGERPRINT_XOR = 0x5354554e;

/** Tailscale's servers silently drop any request without this software name and a fingerprint. */
const SOFTWARE = 'tailnode';

export function bindingRequest(transaction: Buffer): Buffer {
  const packet = Buffer.alloc(40);
  packet.writeUInt16BE(BINDING.REQUEST, 0);
  packet.writeUInt16BE(packet.length - HEADER_BYTES, 2);
  packet.writeUInt32BE(MAGIC_COOKIE, 4);
  packet.set(transaction, 8);
  packet.writeUInt16BE(ATTRIBUTE.SOFTWARE, 20);
  packet.writeUInt16BE(SOFTWARE.length, 22);
  packet.write(SOFTWARE, 24);
  packet.writeUInt16BE(ATTRIBUTE.FINGERPRINT, 32);
  packet.writeUInt16BE(4, 34);
  packet.writeUInt32BE((crc32(packet.subarray(0, 32)) ^ FINGERPRINT_XOR) >>> 0, 36);
  return packet;
}

/** Undefined for anything but a success that carries an address. */
export function parseBindingResponse(packet: Buffer): { transaction: Buffer; mapped: Endpoint } | undefined {
  if (packet.length < HEADER_BYTES) return undefined;
  if (packet.readUInt16BE(0) !== BINDING.SUCCESS || packet.readUInt32BE(4) !== MAGIC_COOKIE) return undefined;
  const attributes = new Map<number, Buffer>();
  for (let offset = HEADER_BYTES; offset + 4 <= packet.length; ) {
    const length = packet.readUInt16BE(offset + 2);
    attributes.set(packet.readUInt16BE(offset), packet.subarray(offset + 4, offset + 4 + length));
    offset += 4 + ((length + 3) & ~3);
  }
  const masked = attributes.get(ATTRIBUTE.XOR_MAPPED) ?? attributes.get(ATTRIBUTE.OLD_XOR_MAPPED);
  const mapped = masked
    ? readAddress(masked, packet.subarray(4, HEADER_BYTES))
    : readAddress(attributes.get(ATTRIBUTE.MAPPED), Buffer.alloc(16));
  return mapped && { transaction: packet.subarray(8, HEADER_BYTES), mapped };
}

function readAddress(value: Buffer | undefined, mask: Buffer): Endpoint | undefined {
  const isWhole = (value?.[1] === 1 && value.length === 8) || (value?.[1] === 2 && value.length === 20);
  if (!value || !isWhole) return undefined;
  const bytes = value.subarray(4).map((byte, index) => byte ^ mask.readUInt8(index));
  const port = value.readUInt16BE(2) ^ mask.readUInt16BE(0);
  return port === 0 ? undefined : { address: unmapped(addressFromBytes(bytes)), port };
}
