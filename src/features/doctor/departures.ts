// A call that this host's firewall stops fails just like one that the peer's does. A counter behind that firewall tells
// them apart.
import { FAMILIES } from '../../common/address.ts';
import { createLocks } from '../../common/async.ts';
import type { Netfilter } from '../../host/firewall/netfilter.ts';
import { failureFor, type Reconcile } from '../../host/reconciler.ts';
import { baseChain, HOOK_PRIORITY, IP, namedSet } from '../../routing/nft.ts';
import { CONTROL_PORT } from '../../routing/numbers.ts';
import type { FeaturePlan } from '../../routing/plan.ts';

const RULES = [
  ...FAMILIES.map((family) => namedSet(`called${family}`, [`type ipv${family}_addr`, 'flags dynamic', 'size 1024'])),
  baseChain(
    'count_calls',
    { hook: 'postrouting', priority: HOOK_PRIORITY.last },
    FAMILIES.map((family) => `tcp dport ${CONTROL_PORT} update @called${family} { ${IP[family]} daddr counter }`),
  ),
];

export type Departures = ReturnType<typeof createDepartures>;

export function createDepartures({ netfilter, reconcile }: { netfilter: Netfilter; reconcile: Reconcile }) {
  const locks = createLocks();
  let isWatching = false;
  return {
    plan: (): FeaturePlan | undefined => (isWatching ? { inet: RULES } : undefined),
    /** `wasStopped` is true if no packet of the call to those addresses got past this host's firewall. */
    watch: <T>(addresses: readonly string[], call: () => Promise<T>) =>
      locks.hold('counter', async () => {
        isWatching = true;
        try {
          const isCounting = failureFor(await reconcile()) === undefined;
          const outcome = await call();
          const sets = await Promise.all(FAMILIES.map((family) => netfilter.bytesByAddress(`called${family}`)));
          const hasLeft = sets.some((set) => addresses.some((address) => set.has(address)));
          return { outcome, wasStopped: isCounting && !hasLeft };
        } finally {
          isWatching = false;
          await reconcile();
        }
      }),
  };
}
