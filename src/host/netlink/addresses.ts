// RTM_*ADDR, from linux/if_addr.h.
import { addressFromBytes, addressOf, addressToBytes, type Cidr, familyOf, lengthOf } from '../../common/address.ts';
import { ignoring } from '../../common/errors.ts';
import { Attributes, bytes, u32 } from './attributes.ts';
import { ADDRESS_FAMILY, familyFromKernel, type Netlink, NLM_F_CREATE, NLM_F_EXCL } from './socket.ts';

const RTM = { NEWADDR: 20, GETADDR: 22 } as const;
const IFA = { ADDRESS: 1, LOCAL: 2, FLAGS: 8 } as const;
const IFA_F = { TEMPORARY: 0x01, NODAD: 0x02, DADFAILED: 0x08, DEPRECATED: 0x20, NOPREFIXROUTE: 0x200 } as const;
const HEADER_BYTES = 8;

export interface LinkAddress {
  readonly linkIndex: number;
  readonly address: Cidr;
}

export interface KernelAddress extends LinkAddress {
  /** An IPv6 privacy address. */
  readonly isTemporary: boolean;
  /** An IPv6 address that still works, but is on its way out. */
  readonly isDeprecated: boolean;
}

export async function listAddresses(route: Netlink): Promise<KernelAddress[]> {
  const replies = await route.dump(RTM.GETADDR, [Buffer.alloc(HEADER_BYTES)]);
  return replies.flatMap((data): KernelAddress | [] => {
    const attributes = new Attributes(data, HEADER_BYTES);
    // On a point-to-point link, ADDRESS is the far end.
    const local = attributes.bytes(IFA.LOCAL) ?? attributes.bytes(IFA.ADDRESS);
    const family = familyFromKernel(data[0]);
    const flags = family === 6 ? data.readUInt8(2) : 0;
    if (!local || !family || flags & IFA_F.DADFAILED) return [];
    return {
      linkIndex: data.readUInt32LE(4),
      address: `${addressFromBytes(local)}/${data.readUInt8(1)}`,
      isTemporary: (flags & IFA_F.TEMPORARY) !== 0,
      isDeprecated: (flags & IFA_F.DEPRECATED) !== 0,
    };
  });
}

/** Adds the address, unless it is there. The kernel makes no route to its subnet, since that is planned with the others. */
export async function addAddress(route: Netlink, { linkIndex, address }: LinkAddress): Promise<void> {
  const header = Buffer.alloc(HEADER_BYTES);
  header[0] = ADDRESS_FAMILY[familyOf(address)];
  header[1] = lengthOf(address);
  header.writeUInt32LE(linkIndex, 4);
  const local = addressToBytes(addressOf(address));
  const flags = IFA_F.NOPREFIXROUTE | (familyOf(address) === 6 ? IFA_F.NODAD : 0);
  const parts = [header, bytes(IFA.LOCAL, local), bytes(IFA.ADDRESS, local), u32(IFA.FLAGS, flags)];
  await route.quickRequest(RTM.NEWADDR, parts, NLM_F_CREATE | NLM_F_EXCL).catch(ignoring('EEXIST'));
}
