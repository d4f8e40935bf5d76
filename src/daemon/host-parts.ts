import { createChangeEmitter } from '../common/async.ts';
import { RUN_DIR } from '../common/paths.ts';
import type { Log } from '../common/report.ts';
import { createStore } from '../common/store.ts';
import { createAccepts } from '../host/firewall/accepts.ts';
import { openNetfilter } from '../host/firewall/netfilter.ts';
import { createTableLoader } from '../host/firewall/own-tables.ts';
import { NETLINK_ROUTE, openNetlink } from '../host/netlink/socket.ts';
import { createHostQueries } from '../host/queries.ts';
import { createReconciler } from '../host/reconciler.ts';
import { watchRouting } from '../host/routing-watch.ts';
import { createSpliceSupport } from '../host/splice/support.ts';
import { createTailscaleLinkReader } from '../host/splice/tailscale-link.ts';
import { openSysctls, savedSysctlSchema } from '../host/sysctls.ts';
import { openUnits } from '../host/units.ts';
import { createWireGuard } from '../host/wireguard/backends.ts';
import type { HostSnapshot, WantedState } from '../routing/model.ts';

/** The parts that read and change this machine. */
export type HostParts = Awaited<ReturnType<typeof openHost>>;

export async function openHost(
  wanted: (snapshot: HostSnapshot) => WantedState,
  ownAddresses: () => readonly string[],
  hasUplinks: () => boolean,
  log: Log,
) {
  const route = openNetlink(NETLINK_ROUTE);
  const routing = watchRouting(hasUplinks, log);
  const netfilter = openNetfilter(log);
  const queries = createHostQueries(route, routing);
  const wireguard = createWireGuard(route);
  const accepts = createAccepts(netfilter, log);
  const sysctls = await openSysctls(createStore(`${RUN_DIR}/sysctls`, savedSysctlSchema, log));
  const emptied = createChangeEmitter();
  const loadTables = createTableLoader(netfilter, emptied.emit);
  const parts = { routing, wireguard, accepts };
  const reconcile = createReconciler({ ...parts, wanted, ownAddresses, route, loadTables, sysctls, log });
  return {
    ...parts,
    queries,
    netfilter,
    reconcile,
    units: await openUnits(log),
    spliceSupport: createSpliceSupport(route),
    readTailscaleLink: createTailscaleLinkReader(route, ownAddresses, routing.onChange),
    /** Calls back when our table has been loaded from scratch, and so has no lease. */
    onTableEmptied: emptied.onChange,
  };
}
