import { FAMILIES } from '../../common/address.ts';
import { now } from '../../common/async.ts';
import { HOST } from '../../common/durations.ts';
import { type Log, orLog } from '../../common/report.ts';
import type { Accept } from '../../routing/model.ts';
import { IP } from '../../routing/nft.ts';
import { editIptables, findIptables, type Iptables, type Listing, listIptables } from './iptables.ts';
import { editBaseChain, isBuiltIn, isWrittenByIptables, removeNativeRules } from './native.ts';
import type { BaseChain, Netfilter } from './netfilter.ts';

/** The ACCEPT rules that we add to other programs' firewalls, for the iptables-* options. */
export interface Accepts {
  /** Resolves to whether anything changed. */
  ensure(accepts: readonly Accept[]): Promise<boolean>;
  needsPolling(): boolean;
  /** The chains that lack our rules, because iptables manages them and no iptables program is installed. */
  outOfReach(): readonly BaseChain[];
}

/** firewalld owns its table, and would wipe anything of ours in it. */
export function isFirewalld({ table }: BaseChain): boolean {
  return table === 'firewalld';
}

export function createAccepts({ revision, baseChains }: Netfilter, log: Log): Accepts {
  let checked: { accepts: string; revision: number; at: number; hasLegacy: boolean } | undefined;
  let outOfReach: BaseChain[] = [];
  let isFirstEdit = true;

  function isCurrent(accepts: readonly Accept[]): boolean {
    if (checked?.accepts !== JSON.stringify(accepts)) return false;
    if (accepts.length === 0) return true;
    return (
      checked.revision === revision('foreign') &&
      !(checked.hasLegacy && now() - checked.at > HOST.legacyIptablesPollMs / 2)
    );
  }

  /** A native rule in a chain that iptables manages makes that chain unreadable to it, which breaks Docker. */
  async function edit(tools: readonly Iptables[], accepts: readonly Accept[]): Promise<boolean> {
    const chains = (await baseChains()).filter((chain) => !isFirewalld(chain));
    const edits: boolean[] = [];
    // Version 2.0.0 could leave native rules in such chains.
    for (const chain of isFirstEdit ? chains.filter(isBuiltIn) : []) {
      if (await isWrittenByIptables(chain)) edits.push(await removeNativeRules(chain));
    }
    isFirstEdit = false;

    const listings = await Promise.all(
      tools.map(async (tool) => {
        const listing = await listIptables(tool, log).catch((error: unknown): Listing => {
          if (accepts.length > 0) throw error;
          orLog(log, `look for old rules of ours in ${tool.program}`)(error);
          return new Map();
        });
        edits.push(await editIptables(tool, listing, accepts));
        return listing;
      }),
    );

    const skipped: BaseChain[] = [];
    for (const chain of chains) {
      const listing = listings[tools.findIndex(({ family, isLegacy }) => !isLegacy && IP[family] === chain.family)];
      if (isBuiltIn(chain) && listing && (chain.table !== 'filter' || listing.has(chain.hook))) continue;
      if (isBuiltIn(chain) && !listing && (await isWrittenByIptables(chain))) skipped.push(chain);
      else edits.push(await editBaseChain(chain, accepts));
    }
    outOfReach = skipped;
    return edits.includes(true);
  }

  return {
    async ensure(accepts) {
      if (isCurrent(accepts)) return false;
      checked = undefined;
      const before = revision('foreign');
      const tools = (await Promise.all(FAMILIES.map(findIptables))).flat();
      const hasChanged = await edit(tools, accepts);
      const hasLegacy = tools.some(({ isLegacy }) => isLegacy);
      checked = { accepts: JSON.stringify(accepts), revision: before, at: now(), hasLegacy };
      return hasChanged;
    },
    outOfReach: () => outOfReach,
    needsPolling: () => checked?.hasLegacy === true && checked.accepts !== '[]',
  };
}
