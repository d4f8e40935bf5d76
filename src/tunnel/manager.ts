// Joins the parts that make, watch, repair and remove tunnels. They reach the host and the network only through
// `Dependencies`, so the same code runs in the daemon and, in virtual time, in the tests.

import type { Log } from '../common/report.ts';
import { reportTo } from '../common/report.ts';
import type { Tasks } from '../common/tasks.ts';
import { createTokenBuckets, rateLimited } from '../common/token-bucket.ts';
import type { DaemonSettings } from '../config/daemon-file.ts';
import type { PeerFile } from '../config/load-peer.ts';
import type { HostQueries } from '../host/queries.ts';
import type { WireGuard } from '../host/wireguard/backends.ts';
import type { Connection } from '../protocol/connector.ts';
import { createConnector } from '../protocol/connector.ts';
import type { ControlConnections } from '../protocol/control-connections.ts';
import { createControlConnections } from '../protocol/control-connections.ts';
import type { Dial } from '../protocol/dial.ts';
import { LOG_LINES_PER_PEER } from '../protocol/limits.ts';
import type { Purpose } from '../protocol/wire.ts';
import type { Peer } from '../tailnet/identity.ts';
import type { Pins } from '../tailnet/pins.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import type { Network } from '../traversal/network.ts';
import type { Takeovers } from '../traversal/takeover.ts';
import { adoptTunnels } from './device/adopt.ts';
import type { Devices } from './device/devices.ts';
import type { Lifecycle } from './device/lifecycle.ts';
import { createTeardowns, linkDeleted } from './device/teardown.ts';
import type { TunnelFeature } from './features.ts';
import { combineFeatures } from './features.ts';
import { createLanSearch } from './health/lan-search.ts';
import { createMonitor } from './health/monitor.ts';
import type { Recoveries } from './health/recoveries.ts';
import { createRecoveries } from './health/recoveries.ts';
import type { Recreations } from './health/recreations.ts';
import { createRecreations } from './health/recreations.ts';
import { createRenewals } from './health/renewals.ts';
import { leaveDeprecatedAddress } from './health/renumbering.ts';
import type { Revocation } from './health/revocation.ts';
import { createRevocation, objectionToKey } from './health/revocation.ts';
import { answerCall } from './negotiate/calls.ts';
import type { Consent } from './negotiate/consent.ts';
import { createConsent } from './negotiate/consent.ts';
import type { Downs } from './negotiate/downs.ts';
import { createDowns } from './negotiate/downs.ts';
import type { Establisher } from './negotiate/establish.ts';
import { createEstablisher } from './negotiate/establish.ts';
import { createHealthChecks } from './negotiate/health-checks.ts';
import { createReservations } from './negotiate/pending.ts';
import { createReleases, type Releases } from './negotiate/releases.ts';
import type { Upgrades } from './negotiate/upgrades.ts';
import { createUpgrades } from './negotiate/upgrades.ts';
import type { Registry } from './state/registry.ts';
import type { SavedTunnels } from './state/saved-tunnels.ts';
import { isStarting } from './state/states.ts';

interface Dependencies {
  readonly registry: Registry;
  readonly savedTunnels: SavedTunnels;
  readonly lifecycle: Lifecycle;
  readonly devices: Devices;
  readonly queries: Pick<HostQueries, 'links' | 'foreignRoutes'>;
  readonly wireguard: Pick<WireGuard, 'choose'>;
  readonly network: Network;
  readonly takeovers: Takeovers;
  readonly tailnet: Pick<Tailnet, 'find' | 'checkValidity'>;
  readonly pins: Pick<Pins, 'verify'>;
  readonly dial: Dial;
  readonly settings: () => DaemonSettings;
  readonly loadPeerFile: (peer: Peer) => Promise<PeerFile | undefined>;
  readonly features: readonly TunnelFeature[];
  readonly tasks: Tasks;
  readonly log: Log;
}

export interface TunnelManager {
  readonly consent: Consent;
  readonly establisher: Establisher;
  readonly upgrades: Upgrades;
  readonly downs: Downs;
  readonly releases: Releases;
  readonly recoveries: Recoveries;
  readonly recreations: Recreations;
  readonly revocation: Revocation;
  readonly controlConnections: Pick<ControlConnections, 'isPeerAway' | 'notify'>;
  /** The log for what a peer's calls cause. It is rate-limited, so that no peer can fill the journal. */
  logFor(peer: Peer): Log;
  /** Takes over the tunnels that an earlier daemon left. */
  adopt(): Promise<void>;
  /** Starts the heartbeats, recoveries, re-creations and revocation. */
  start(): void;
  onCall(connection: Connection, purpose: Purpose): void;
  /** This host's addresses or default routes have changed, or it has woken from suspend. */
  onMoved(): void;
  onAddressDeprecated(): void;
}

export function createTunnelManager({
  registry,
  savedTunnels,
  lifecycle,
  devices,
  queries,
  wireguard,
  network,
  takeovers,
  tailnet,
  pins,
  dial,
  settings,
  loadPeerFile,
  features: featureList,
  tasks,
  log,
}: Dependencies): TunnelManager {
  const features = combineFeatures(featureList);
  const { grantWithoutFile, vetoRequest, checkPending, onUp, objection, onNotice, serveFeature } = features;
  const { offerByOtherProtocol, repairByOtherProtocol, triesOf, onFoundSlower } = features;
  const mayLog = createTokenBuckets(LOG_LINES_PER_PEER);
  const logFor = ({ id }: Peer): Log => rateLimited(log, () => mayLog(id));

  const controlConnections = createControlConnections({
    tailnet,
    dial,
    onNotice,
    serveCallback: (wire, pair) => serve({ wire, pair }, 'callback'),
    tasks,
  });
  const connector = createConnector({ tailnet, dial, controlConnections });
  const teardowns = createTeardowns({
    savedTunnels,
    lifecycle,
    recreateTries: (tunnel) => triesOf(tunnel, 'recreate-tries'),
  });

  const consent = createConsent({ settings, loadPeerFile, pins, grantWithoutFile, vetoRequest });
  const reserve = createReservations({ queries, wireguard, registry, checkPending });
  const establisher = createEstablisher({ network, lifecycle, takeovers, tasks });
  const upgrades = createUpgrades({
    registry,
    savedTunnels,
    teardowns,
    lifecycle,
    establisher,
    tailnet,
    settings,
    consent,
    reserve,
    dial,
    offerByOtherProtocol,
    onUp,
  });
  const downs = createDowns({ registry, savedTunnels, teardowns, upgrades, connector });
  const releases = createReleases({ registry, connector, downs, onFoundSlower });
  const healthChecks = createHealthChecks({ registry, savedTunnels, upgrades, network, lifecycle, devices });

  const monitor = createMonitor({ registry, devices, tasks });
  const recoveries = createRecoveries({
    registry,
    monitor,
    healthChecks,
    connector,
    controlConnections,
    teardowns,
    recoverTries: (tunnel) => triesOf(tunnel, 'recover-tries'),
    repairByOtherProtocol,
    tasks,
    log,
  });
  healthChecks.listen(recoveries);
  const recreations = createRecreations({ registry, savedTunnels, upgrades, downs, teardowns, tasks, log });
  const revocation = createRevocation({
    tailnet,
    registry,
    savedTunnels,
    teardowns,
    objection: (tunnel, peer) => objectionToKey(tunnel, settings()) ?? objection(tunnel, peer),
    downs,
    onPeerBack: recreations.retryNow,
    tasks,
    log,
  });
  const lanSearch = createLanSearch({
    network,
    tailnet,
    nodeOf: revocation.nodeOf,
    connector,
    healthChecks,
    tasks,
    log,
  });
  const renewals = createRenewals({ connector, healthChecks, devices, lifecycle, tasks, log });

  function serve(connection: Connection, purpose: 'talk' | 'callback'): Promise<void> {
    const handlers = { upgrades, healthChecks, downs, releases, serveFeature, log: logFor(connection.pair.peer) };
    return answerCall(handlers, connection, purpose, tasks.signal);
  }

  function onTunnelsChanged(): void {
    const withDaemon = registry.all().filter((tunnel) => !isStarting(tunnel) && !tunnel.legacy);
    controlConnections.follow(withDaemon.map(({ peer, role }) => ({ node: peer, isInitiator: role === 'initiator' })));
    recreations.follow();
    revocation.review();
  }

  function onMoved(): void {
    recoveries.checkAll();
    recreations.retryNow();
    lanSearch.onMoved();
  }

  return {
    consent,
    establisher,
    upgrades,
    downs,
    releases,
    recoveries,
    recreations,
    revocation,
    controlConnections,
    logFor,
    onMoved,
    onAddressDeprecated: () => leaveDeprecatedAddress({ registry, recoveries, tasks, log }),
    adopt: () => adoptTunnels({ registry, savedTunnels, devices, lifecycle, teardowns, tasks, log }),
    start() {
      registry.onChange(onTunnelsChanged);
      savedTunnels.onChange(onTunnelsChanged);
      onTunnelsChanged();
      revocation.start();
      upgrades.prepare();
      monitor.start({
        onLiveness(tunnel, liveness) {
          recoveries.onLiveness(tunnel, liveness);
          renewals.review(tunnel);
          lanSearch.review(tunnel);
          features.onLiveness(tunnel, liveness);
        },
        onLinkDeleted: (tunnel) => tasks.run(() => teardowns.tearDown(tunnel, linkDeleted(tunnel), reportTo(log))),
        onWakeFromSuspend: onMoved,
      });
      onMoved();
    },
    onCall(connection, purpose) {
      const { wire, pair } = connection;
      if (purpose === 'line') return controlConnections.accept(wire, pair);
      if (purpose === 'callback') return connector.calledBack(wire, pair);
      controlConnections.refresh(pair.peer.id);
      tasks.run(() => serve(connection, purpose));
    },
  };
}
