import { FAMILIES } from '../../common/address.ts';
import { now } from '../../common/async.ts';
import type { Accept } from '../../routing/model.ts';
import { IP } from '../../routing/nft.ts';
import { editIptables, findIptables } from './iptables.ts';
import { type BaseChain, editBaseChain, listBaseChains } from './native.ts';
import type { Netfilter } from './netfilter.ts';

/** iptables-legacy announces no changes, so it has to be looked at again and again. */
export const LEGACY_POLL_MS = 1200;

const IPTABLES_TABLES = ['filter', 'mangle', 'security'];

/** Our accepts in other programs' firewalls. */
export interface Accepts {
  /** Resolves to whether anything changed. */
  ensure(accepts: readonly Accept[]): Promise<boolean>;
  needsPolling(): boolean;
}

/** firewalld owns its table, and would wipe anything of ours in it. */
export function isFirewalld({ table }: BaseChain): boolean {
  return table === 'firewalld';
}

export function createAccepts({ generation }: Netfilter): Accepts {
  let checked: { accepts: string; generation: number; at: number; hasLegacy: boolean } | undefined;

  async function isCurrent(accepts: readonly Accept[]): Promise<boolean> {
    if (checked?.accepts !== JSON.stringify(accepts)) return false;
    if (accepts.length === 0) return true;
    return (
      checked.generation === (await generation()) && !(checked.hasLegacy && now() - checked.at > LEGACY_POLL_MS / 2)
    );
  }

  return {
    async ensure(accepts) {
      if (await isCurrent(accepts)) return false;
      checked = undefined;
      const before = await generation();
      const tools = (await Promise.all(FAMILIES.map(findIptables))).flat();
      const [chains, outcomes] = await Promise.all([
        listBaseChains(),
        Promise.all(tools.map((tool) => editIptables(tool, accepts))),
      ]);
      // A native rule in a table that iptables manages makes the whole table unreadable to it, which breaks Docker.
      const managed = tools
        .filter(({ isLegacy }, index) => !isLegacy && outcomes[index] !== 'foreign')
        .map(({ family }) => IP[family]);
      const native = chains.filter(
        (chain) => !isFirewalld(chain) && !(managed.includes(chain.family) && IPTABLES_TABLES.includes(chain.table)),
      );
      const edits = await Promise.all(native.map((chain) => editBaseChain(chain, accepts)));
      checked = {
        accepts: JSON.stringify(accepts),
        generation: before,
        at: now(),
        hasLegacy: tools.some(({ isLegacy }) => isLegacy),
      };
      return outcomes.includes('changed') || edits.includes(true);
    },
    needsPolling: () => checked?.hasLegacy === true && checked.accepts !== '[]',
  };
}
