import { createLocks, type Locks } from '../common/async.ts';
import { RUN_DIR, STATE_DIR } from '../common/paths.ts';
import type { Connection } from '../protocol/channel.ts';
import { type Connector, createConnector } from '../protocol/connector.ts';
import { type ControlConnections, createControlConnections } from '../protocol/control-connections.ts';
import { AclWatch } from './acls/acl-watch.ts';
import { Controllers } from './control/controllers.ts';
import type { TunnelEvent } from './control/events.ts';
import { Devices } from './device/devices.ts';
import { Probes } from './device/probes.ts';
import { TrafficMeter } from './device/traffic-meter.ts';
import { History } from './history/history.ts';
import type { Platform } from './platform.ts';
import { Holds, holdSchema } from './state/holds.ts';
import { savedRecordSchema, tunnelRecordSchema } from './state/records.ts';
import { Registry } from './state/registry.ts';
import { openSavedTunnels, type SavedTunnels } from './state/saved-tunnels.ts';

/** The platform, and the state that all code about tunnels shares. Functions name the parts that they use. */
export interface Services extends Platform {
  readonly registry: Registry;
  readonly savedTunnels: SavedTunnels;
  /** Those that `down` has placed, and those of `pause`. */
  readonly holds: Holds;
  readonly pauses: Holds;
  readonly controllers: Controllers;
  readonly devices: Devices;
  readonly probes: Probes;
  readonly meter: TrafficMeter;
  readonly history: History;
  readonly acls: AclWatch;
  readonly controlConnections: ControlConnections;
  readonly connector: Connector;
  /** By the peer's node ID. Only one tunnel is being made with a peer at a time. */
  readonly negotiations: Locks;
}

/** Loads the saved state. `serveCallback` serves a conversation that a peer has asked this host to call it for. */
export async function openServices(
  platform: Platform,
  serveCallback: (connection: Connection) => Promise<void>,
): Promise<Services> {
  const { openStore } = platform;
  const store = openStore(`${RUN_DIR}/tunnels`, tunnelRecordSchema);
  const registry = new Registry(store, await store.load());
  const controllers = new Controllers();
  const devices = new Devices(platform);
  const meter = new TrafficMeter(platform, registry, controllers);
  const history = new History(platform, registry, controllers, meter);
  await history.load();
  const tellAbout = (nodeId: string, event: TunnelEvent): void => {
    for (const tunnel of registry.withPeer(nodeId)) controllers.tell(tunnel, event);
  };
  const controlConnections = createControlConnections(platform, {
    serveCallback,
    onFellBack: (nodeId) => tellAbout(nodeId, { type: 'peer-fell-back' }),
    onNotice(nodeId, notice) {
      const tunnel = registry.byId(notice.tunnel);
      if (tunnel?.peer.id === nodeId) controllers.tell(tunnel, notice);
    },
    onPresence: (nodeId, isAway) => tellAbout(nodeId, { type: 'peer-daemon', isAway }),
  });
  return {
    ...platform,
    registry,
    savedTunnels: await openSavedTunnels(
      openStore(`${STATE_DIR}/recipes`, savedRecordSchema),
      openStore(`${RUN_DIR}/recipes`, savedRecordSchema),
    ),
    holds: await Holds.open(openStore(`${STATE_DIR}/holds`, holdSchema)),
    pauses: await Holds.open(openStore(`${STATE_DIR}/pauses`, holdSchema)),
    controllers,
    devices,
    probes: new Probes(platform, registry, controllers),
    meter,
    history,
    acls: new AclWatch(platform, registry, controllers, devices),
    controlConnections,
    connector: createConnector(platform, controlConnections),
    negotiations: createLocks(),
  };
}
