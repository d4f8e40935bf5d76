// Builds the parts that every feature can use, from the saved state.

import { within } from '../common/async.ts';
import { PINS_DIR, RUN_DIR, STATE_DIR, TAILNETS_DIR } from '../common/paths.ts';
import { rangesOf } from '../common/ports.ts';
import type { Log } from '../common/report.ts';
import type { Stats } from '../common/stats.ts';
import { createStats } from '../common/stats.ts';
import { createStore } from '../common/store.ts';
import type { Tasks } from '../common/tasks.ts';
import { createTasks } from '../common/tasks.ts';
import type { DaemonSettings } from '../config/daemon-file.ts';
import { loadPeerFile } from '../config/load-peer.ts';
import type { Feature } from '../features/feature.ts';
import { createHookRunner } from '../host/hooks.ts';
import type { Dial } from '../protocol/dial.ts';
import { createDialer } from '../protocol/dial.ts';
import type { HostSnapshot, WantedState } from '../routing/model.ts';
import { NOTHING } from '../routing/model.ts';
import { LEGACY_PORT } from '../routing/numbers.ts';
import { planHost } from '../routing/plan.ts';
import { knownTailnetSchema, openKnownTailnets } from '../tailnet/known-tailnets.ts';
import type { LocalApi } from '../tailnet/local-api.ts';
import { createLocalApi } from '../tailnet/local-api.ts';
import type { Pins } from '../tailnet/pins.ts';
import { createPins } from '../tailnet/pins.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import { createTailnet } from '../tailnet/tailnet.ts';
import { createMappings, NO_MAPPINGS } from '../traversal/mapping/mappings.ts';
import type { Network } from '../traversal/network.ts';
import { createNetwork } from '../traversal/network.ts';
import type { Takeovers } from '../traversal/takeover.ts';
import { createTakeovers } from '../traversal/takeover.ts';
import { openUdpSocket } from '../traversal/udp.ts';
import { returnBorrowedPorts } from '../tunnel/device/borrowed-ports.ts';
import { effectiveConfigs } from '../tunnel/device/effective-config.ts';
import type { Lifecycle } from '../tunnel/device/lifecycle.ts';
import { createLifecycle } from '../tunnel/device/lifecycle.ts';
import { combineFeatures } from '../tunnel/features.ts';
import type { TunnelManager } from '../tunnel/manager.ts';
import { createTunnelManager } from '../tunnel/manager.ts';
import { savedRecordSchema, tunnelRecordSchema } from '../tunnel/state/records.ts';
import type { Registry } from '../tunnel/state/registry.ts';
import { openRegistry } from '../tunnel/state/registry.ts';
import type { SavedTunnels } from '../tunnel/state/saved-tunnels.ts';
import { openSavedTunnels } from '../tunnel/state/saved-tunnels.ts';
import { hasRoutes } from '../tunnel/state/states.ts';
import { routingOf } from '../tunnel/state/tunnel.ts';
import type { HostParts } from './host-parts.ts';
import { openHost } from './host-parts.ts';

/** The first rules depend on this node's addresses, but must not wait long for a tailscaled that hangs. */
const FIRST_STATUS_MS = 2000;

export interface Core extends HostParts {
  readonly settings: () => DaemonSettings;
  readonly api: LocalApi;
  readonly tailnet: Tailnet;
  readonly pins: Pins;
  readonly dial: Dial;
  readonly network: Network;
  readonly takeovers: Takeovers;
  readonly registry: Registry;
  readonly savedTunnels: SavedTunnels;
  readonly lifecycle: Lifecycle;
  readonly manager: TunnelManager;
  readonly stats: Stats;
  readonly tasks: Tasks;
  readonly log: Log;
}

/**
 * Nothing here uses `features` until a tunnel is adopted or the host is reconciled, so the list can be filled later.
 */
export async function openCore(settings: () => DaemonSettings, features: readonly Feature[], log: Log): Promise<Core> {
  const atStart = settings();
  const [tasks, stats] = [createTasks(log), createStats()];
  const registry = await openRegistry(createStore(`${RUN_DIR}/tunnels`, tunnelRecordSchema, log));
  const savedTunnels = await openSavedTunnels(
    createStore(`${STATE_DIR}/recipes`, savedRecordSchema, log),
    createStore(`${RUN_DIR}/recipes`, savedRecordSchema, log),
  );

  const pins = createPins(PINS_DIR);
  const api = createLocalApi(atStart['tailscale-socket'], log);
  const tailnets = await openKnownTailnets({
    store: createStore(TAILNETS_DIR, knownTailnetSchema, log),
    api,
    pins,
    log,
  });
  const tailnet = createTailnet(api, tailnets);
  await within(FIRST_STATUS_MS, tailnet.status()).catch(() => undefined);

  const punchPorts = new Set<number>();
  function wanted(snapshot: HostSnapshot): WantedState {
    const tunnels = registry.all();
    const ports = [...tunnels.map(({ path }) => path.port), ...punchPorts];
    const plans = features.flatMap((feature) => feature.plan?.(snapshot, rangesOf(ports)) ?? []);
    // Where any user can bind low ports, our table is what keeps one from taking a stopped daemon's place.
    if (tasks.signal.aborted && tunnels.length + plans.length === 0 && !snapshot.hasOpenLowPorts) return NOTHING;
    const routed = tunnels.filter(({ state }) => hasRoutes(state)).map(routingOf);
    return planHost({ links: tunnels.map((tunnel) => tunnel.interface), routed, ports }, snapshot, plans);
  }
  const host = await openHost(wanted, tailnets.ownAddresses, log);
  const { queries, wireguard, devices, reconcile } = host;

  const mappings = atStart['port-mapping'] ? createMappings(queries, tasks, log) : NO_MAPPINGS;
  returnBorrowedPorts({ registry, mappings, api, tasks });
  const network = createNetwork({
    openUdpSocket,
    queries,
    tailnet,
    mappings,
    ports: punchPorts,
    reconcile,
    portRange: atStart.ports,
    punchesHardNat: atStart['hard-nat'],
    stats,
    log,
  });
  const takeovers = createTakeovers(api, queries, atStart.takeover || atStart.legacy, log);
  const dial = createDialer(api, log, atStart.legacy ? LEGACY_PORT : undefined);
  const lifecycle = createLifecycle({
    registry,
    devices,
    reconcile,
    queries,
    network,
    pins,
    configs: effectiveConfigs,
    beforeRouting: combineFeatures(features).beforeRouting,
    runHook: createHookRunner(() => settings()['hook-timeout']),
  });

  const parts = { settings, tailnet, pins, dial, network, takeovers, registry, savedTunnels, lifecycle, tasks, log };
  const manager = createTunnelManager({ ...parts, devices, queries, wireguard, loadPeerFile, features });
  return { ...host, ...parts, api, manager, stats };
}
