// PCP (RFC 6887), and its forerunner NAT-PMP (RFC 6886), which shares its port.
import { createHash } from 'node:crypto';
import { addressFromBytes, addressToBytes } from '../../common/address.ts';
import { askGateway, type Grant, type MappingProtocol } from './protocol.ts';

const PORT = 5351;
const RESPONSE = 0x80;
const PCP = { VERSION: 2, MAP: 1, BYTES: 60 } as const;
const PMP = { VERSION: 0, ADDRESS: 0, MAP_UDP: 1 } as const;
const UDP = 17;
const IPV4_MAPPED_PREFIX = Buffer.from('00000000000000000000ffff', 'hex');

export const pcp: MappingProtocol = async ({ gateway, client, port, outerPort, seconds }) => {
  // A mapping can be changed only with the nonce that made it, which a later daemon must arrive at too.
  const nonce = createHash('sha256').update(`wirescale ${client} ${port}`).digest().subarray(0, 12);
  const request = Buffer.alloc(PCP.BYTES);
  request.set([PCP.VERSION, PCP.MAP]);
  request.writeUInt32BE(seconds, 4);
  request.set(Buffer.concat([IPV4_MAPPED_PREFIX, addressToBytes(client), nonce, Buffer.of(UDP)]), 8);
  request.writeUInt16BE(port, 40);
  request.writeUInt16BE(outerPort, 42);
  request.set(IPV4_MAPPED_PREFIX, 44);
  return (
    (await askGateway(gateway, [{ address: gateway, port: PORT }], request, (reply) => readPcpReply(reply, nonce))) ??
    undefined
  );
};

/** Null for a refusal. */
export function readPcpReply(reply: Buffer, nonce: Buffer): Grant | null | undefined {
  if (reply[0] !== PCP.VERSION || reply[3] !== 0) return null;
  if (reply.length < PCP.BYTES || reply[1] !== (RESPONSE | PCP.MAP) || !reply.subarray(24, 36).equals(nonce))
    return undefined;
  return {
    outer: { address: addressFromBytes(reply.subarray(56, 60)), port: reply.readUInt16BE(42) },
    seconds: reply.readUInt32BE(4),
  };
}

export const natPmp: MappingProtocol = async ({ gateway, port, outerPort, seconds }) => {
  const ask = (request: Buffer, bytes: number): Promise<Buffer | undefined> =>
    askGateway(gateway, [{ address: gateway, port: PORT }], request, (reply) =>
      reply.length >= bytes && reply[1] === (RESPONSE | request.readUInt8(1)) ? reply : undefined,
    );
  const request = Buffer.alloc(12);
  request.set([PMP.VERSION, PMP.MAP_UDP]);
  request.writeUInt16BE(port, 4);
  request.writeUInt16BE(seconds ? outerPort : 0, 6);
  request.writeUInt32BE(seconds, 8);
  const [identity, mapping] = await Promise.all([ask(Buffer.of(PMP.VERSION, PMP.ADDRESS), 12), ask(request, 16)]);
  if (identity?.readUInt16BE(2) !== 0 || mapping?.readUInt16BE(2) !== 0) return undefined;
  return {
    outer: { address: addressFromBytes(identity.subarray(8, 12)), port: mapping.readUInt16BE(10) },
    seconds: mapping.readUInt32BE(12),
  };
};
