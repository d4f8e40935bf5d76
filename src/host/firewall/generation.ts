import { ignoring } from '../../common/errors.ts';
import { Attributes } from '../netlink/attributes.ts';
import { NETLINK_NETFILTER, openNetlink } from '../netlink/socket.ts';

const NFT_MSG_GETGEN = (10 << 8) | 16;
const NFTA_GEN_ID = 1;
const HEADER_BYTES = 4;

/** Counts every change to any nftables table, and costs far less to ask for than running nft. NaN if unknown. */
export type Generation = () => Promise<number>;

export function openGeneration(): Generation {
  const netfilter = openNetlink(NETLINK_NETFILTER);
  return async () => {
    const [reply] =
      (await netfilter.request(NFT_MSG_GETGEN, [Buffer.alloc(HEADER_BYTES)]).catch(ignoring('EINVAL'))) ?? [];
    return (reply && new Attributes(reply, HEADER_BYTES).u32(NFTA_GEN_ID)) ?? Number.NaN;
  };
}
