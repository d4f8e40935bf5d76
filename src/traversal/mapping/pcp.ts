// PCP (RFC 6887), and its forerunner NAT-PMP (RFC 6886), which shares its port.
import { addressFromBytes, addressToBytes } from '../../common/address.ts';
import { askGateway, type MappingProtocol, type RouterMapping } from './protocol.ts';

const PORT = 5351;
const RESPONSE = 0x80;
const PCP = { VERSION: 2, MAP: 1, BYTES: 60, NONCE_BYTES: 12 } as const;
const PMP = { VERSION: 0, ADDRESS: 0, MAP_UDP: 1 } as const;
const UDP = 17;
const IPV4_MAPPED_PREFIX = Buffer.from('00000000000000000000ffff', 'hex');

export const pcp: MappingProtocol = async (request) => {
  const { gateway, client, port, outerPort, seconds } = request;
  // A mapping can be changed only with the nonce that made it.
  const nonce = request.nonce.subarray(0, PCP.NONCE_BYTES);
  const packet = Buffer.alloc(PCP.BYTES);
  packet.set([PCP.VERSION, PCP.MAP]);
  packet.writeUInt32BE(seconds, 4);
  packet.set(Buffer.concat([IPV4_MAPPED_PREFIX, addressToBytes(client), nonce, Buffer.of(UDP)]), 8);
  packet.writeUInt16BE(port, 40);
  packet.writeUInt16BE(outerPort, 42);
  packet.set(IPV4_MAPPED_PREFIX, 44);
  const to = [{ address: gateway, port: PORT }];
  return (await askGateway(request, to, packet, (reply) => readPcpReply(reply, nonce))) ?? undefined;
};

/** Null for a refusal, and undefined for a packet that is no reply to our request. */
export function readPcpReply(reply: Buffer, nonce: Buffer): RouterMapping | null | undefined {
  if (reply[0] !== PCP.VERSION || reply[3] !== 0) return null;
  if (reply.length < PCP.BYTES || reply[1] !== (RESPONSE | PCP.MAP) || !reply.subarray(24, 36).equals(nonce))
    return undefined;
  return {
    outer: { address: addressFromBytes(reply.subarray(56, 60)), port: reply.readUInt16BE(42) },
    seconds: reply.readUInt32BE(4),
  };
}

export const natPmp: MappingProtocol = async (request) => {
  const { gateway, port, outerPort, seconds } = request;
  const ask = (packet: Buffer, bytes: number): Promise<Buffer | undefined> =>
    askGateway(request, [{ address: gateway, port: PORT }], packet, (reply) =>
      reply.length >= bytes && reply[1] === (RESPONSE | packet.readUInt8(1)) ? reply : undefined,
    );
  const packet = Buffer.alloc(12);
  packet.set([PMP.VERSION, PMP.MAP_UDP]);
  packet.writeUInt16BE(port, 4);
  packet.writeUInt16BE(seconds ? outerPort : 0, 6);
  packet.writeUInt32BE(seconds, 8);
  const [identity, mapping] = await Promise.all([ask(Buffer.of(PMP.VERSION, PMP.ADDRESS), 12), ask(packet, 16)]);
  if (identity?.readUInt16BE(2) !== 0 || mapping?.readUInt16BE(2) !== 0) return undefined;
  return {
    outer: { address: addressFromBytes(identity.subarray(8, 12)), port: mapping.readUInt16BE(10) },
    seconds: mapping.readUInt32BE(12),
  };
};
