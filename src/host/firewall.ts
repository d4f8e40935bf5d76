import { ignoring } from '../common/errors.ts';
import { NFT_TABLE } from '../routing/numbers.ts';
import { Attributes } from './netlink/attributes.ts';
import { NETLINK_NETFILTER, openNetlink } from './netlink/socket.ts';
import { run } from './programs.ts';

const NFT_MSG_GETGEN = (10 << 8) | 16;
const NFTA_GEN_ID = 1;
const HEADER_BYTES = 4;
const TABLE = `inet ${NFT_TABLE}`;

export interface Firewall {
  /** Makes our table hold exactly this; null removes it. Resolves to whether it had to be written. */
  ensure(body: string | null): Promise<boolean>;
}

export function createFirewall(): Firewall {
  const netfilter = openNetlink(NETLINK_NETFILTER);
  let written: { body: string | null; listing: string; generation: number | undefined } | undefined;

  /** Counts every change to any nftables table, and costs far less to ask for than running nft. */
  async function generation(): Promise<number | undefined> {
    const [reply] =
      (await netfilter.request(NFT_MSG_GETGEN, [Buffer.alloc(HEADER_BYTES)]).catch(ignoring('EINVAL'))) ?? [];
    return reply && new Attributes(reply, HEADER_BYTES).u32(NFTA_GEN_ID);
  }

  const list = (): Promise<string> => run('nft', ['list', 'table', ...TABLE.split(' ')]).catch(() => '');

  return {
    async ensure(body) {
      if (written?.body === body) {
        const current = await generation();
        if (current !== undefined && current === written.generation) return false;
        if (written.listing === (await list())) {
          written.generation = current;
          return false;
        }
      }
      written = undefined;
      // One transaction: packets meet the old table or the new. Declaring it first lets the delete always succeed.
      const script = `table ${TABLE}\ndelete table ${TABLE}\n${body === null ? '' : `table ${TABLE} {${body}}\n`}`;
      await run('nft', ['-f', '-'], { input: script });
      const current = await generation();
      const listing = await list();
      // An empty listing means that someone has already flushed it again.
      if (listing || body === null) written = { body, generation: current, listing };
      return true;
    },
  };
}
