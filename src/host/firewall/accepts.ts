import { FAMILIES } from '../../common/address.ts';
import { now } from '../../common/async.ts';
import { HOST, HOST_WATCH } from '../../common/durations.ts';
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

export function createAccepts(
  { revision, baseChains, hasAccepts }: Netfilter,
  log: Log,
  findTools = findIptables,
): Accepts {
  let checked: { accepts: string; revision: number; at: number; hasLegacy: boolean } | undefined;
  let outOfReach: BaseChain[] = [];
  let isFirstEdit = true;
  let hasWantedAny = false;

  /** A saved copy of the host's firewall can bring back rules of ours, so it is watched even while none is wanted. */
  async function isCurrent(accepts: readonly Accept[]): Promise<boolean> {
    if (checked?.accepts !== JSON.stringify(accepts)) return false;
    const pollMs = hasWantedAny ? HOST.legacyIptablesPollMs : HOST_WATCH.longestPauseMs;
    if (checked.hasLegacy && now() - checked.at > pollMs / 2) return false;
    const current = revision('foreign');
    if (checked.revision === current) return true;
    // Asking over netlink spares a host whose firewall changes often from a run of iptables each time.
    if (accepts.length > 0) return false;
    for (const chain of await baseChains()) if (await hasAccepts(chain)) return false;
    checked.revision = current;
    return true;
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
      hasWantedAny ||= accepts.length > 0;
      if (await isCurrent(accepts)) return false;
      checked = undefined;
      const before = revision('foreign');
      const tools = (await Promise.all(FAMILIES.map(findTools))).flat();
      const hasChanged = await edit(tools, accepts);
      const hasLegacy = tools.some(({ isLegacy }) => isLegacy);
      checked = { accepts: JSON.stringify(accepts), revision: before, at: now(), hasLegacy };
      return hasChanged;
    },
    outOfReach: () => outOfReach,
    needsPolling: () => checked?.hasLegacy === true && hasWantedAny,
  };
}
