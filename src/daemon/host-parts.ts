import { createChangeEmitter } from '../common/async.ts';
import { RUN_DIR } from '../common/paths.ts';
import type { Log } from '../common/report.ts';
import { createStore } from '../common/store.ts';
import { type Accepts, createAccepts } from '../host/firewall/accepts.ts';
import { type Netfilter, openNetfilter } from '../host/firewall/netfilter.ts';
import { createTableLoader } from '../host/firewall/own-tables.ts';
import { NETLINK_ROUTE, openNetlink } from '../host/netlink/socket.ts';
import { createHostQueries, type HostQueries } from '../host/queries.ts';
import { createReconciler, type Reconcile } from '../host/reconciler.ts';
import { type RoutingWatch, watchRouting } from '../host/routing-watch.ts';
import { createSpliceSupport, type SpliceSupport } from '../host/splice/support.ts';
import { openSysctls, savedSysctlSchema } from '../host/sysctls.ts';
import { openUnits, type Units } from '../host/units.ts';
import { createWireGuard, type WireGuard } from '../host/wireguard/backends.ts';
import type { HostSnapshot, WantedState } from '../routing/model.ts';

/** The parts that read and change this machine. */
export interface HostParts {
  readonly queries: HostQueries;
  readonly wireguard: WireGuard;
  readonly routing: RoutingWatch;
  readonly netfilter: Netfilter;
  readonly accepts: Accepts;
  readonly reconcile: Reconcile;
  readonly units: Units;
  readonly spliceSupport: SpliceSupport;
  /** Our table has been loaded from scratch, so it has no lease. */
  readonly onTableEmptied: (listener: () => void) => void;
}

export async function openHost(
  wanted: (snapshot: HostSnapshot) => WantedState,
  ownAddresses: () => readonly string[],
  log: Log,
): Promise<HostParts> {
  const [route, routing, netfilter] = [openNetlink(NETLINK_ROUTE), watchRouting(), openNetfilter()];
  const [queries, wireguard, accepts] = [
    createHostQueries(route, routing),
    createWireGuard(route),
    createAccepts(netfilter),
  ];
  const sysctls = await openSysctls(createStore(`${RUN_DIR}/sysctls`, savedSysctlSchema, log));
  const emptied = createChangeEmitter();
  const reconcile = createReconciler({
    wanted,
    ownAddresses,
    route,
    routing,
    wireguard,
    loadTables: createTableLoader(netfilter, emptied.emit),
    accepts,
    sysctls,
    log,
  });
  return {
    queries,
    wireguard,
    routing,
    netfilter,
    accepts,
    reconcile,
    units: await openUnits(log),
    spliceSupport: createSpliceSupport(route),
    onTableEmptied: emptied.onChange,
  };
}
