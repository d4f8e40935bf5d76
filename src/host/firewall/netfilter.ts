// Questions to nftables that cost far less over netlink than running nft would.
import { ignoring } from '../../common/errors.ts';
import { NFT_TABLE } from '../../routing/numbers.ts';
import { Attributes, text } from '../netlink/attributes.ts';
import { NETLINK_NETFILTER, openNetlink } from '../netlink/socket.ts';

const NFT_MSG = { GETRULE: (10 << 8) | 7, GETGEN: (10 << 8) | 16 } as const;
const NFTA_GEN_ID = 1;
const NFTA_RULE = { TABLE: 1, CHAIN: 2 } as const;
const NFPROTO_INET = 1;
const HEADER_BYTES = 4;

export interface Netfilter {
  /** Counts every change to any table. NaN if unknown. */
  generation(): Promise<number>;
  /** Whether that chain of our table exists and has rules. */
  hasRules(chain: string): Promise<boolean>;
}

export function openNetfilter(): Netfilter {
  const socket = openNetlink(NETLINK_NETFILTER);
  return {
    async generation() {
      const [reply] =
        (await socket.request(NFT_MSG.GETGEN, [Buffer.alloc(HEADER_BYTES)]).catch(ignoring('EINVAL'))) ?? [];
      return (reply && new Attributes(reply, HEADER_BYTES).u32(NFTA_GEN_ID)) ?? Number.NaN;
    },
    async hasRules(chain) {
      const question = [
        Buffer.of(NFPROTO_INET, 0, 0, 0),
        text(NFTA_RULE.TABLE, NFT_TABLE),
        text(NFTA_RULE.CHAIN, chain),
      ];
      return (await socket.dump(NFT_MSG.GETRULE, question)).length > 0;
    },
  };
}
