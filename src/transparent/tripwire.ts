import { coalesce } from '../common/async.ts';
import type { Tasks } from '../common/tasks.ts';
import type { Netfilter } from '../host/firewall/netfilter.ts';
import { changeLink } from '../host/netlink/links.ts';
import type { Netlink } from '../host/netlink/socket.ts';
import type { Reconcile } from '../host/reconciler.ts';
import { GUARD_CHAIN } from '../routing/guard.ts';
import type { Registry } from '../tunnel/registry.ts';
import type { Switchboard } from './switchboard.ts';

interface Dependencies {
  readonly registry: Registry;
  readonly switchboard: Switchboard;
  readonly netfilter: Netfilter;
  readonly watchNftables: (onChange: () => void) => void;
  readonly route: Netlink;
  readonly reconcile: Reconcile;
  readonly tasks: Tasks;
}

/** Without our table a transparent link has no ACLs, so it goes down at once rather than wait for the repair. */
export function setTripwire({
  registry,
  switchboard,
  netfilter,
  watchNftables,
  route,
  reconcile,
  tasks,
}: Dependencies): void {
  const check = coalesce(async () => {
    const links = registry.all().filter(({ kind, routed }) => kind === 'transparent' && routed);
    if (links.length === 0 || (await netfilter.hasRules(GUARD_CHAIN))) return;
    await Promise.allSettled(links.map((tunnel) => changeLink(route, tunnel.interface, { up: false })));
    switchboard.distrustAll("another program flushed wirescale's nftables rules");
    await reconcile();
  });
  watchNftables(() => tasks.run(check));
}
