import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { type Endpoint, familyOf } from '../common/address.ts';
import { within } from '../common/async.ts';
import { FIRST_STATUS_MS } from '../common/durations.ts';
import { errnoOf } from '../common/errors.ts';
import { readOrEmpty, removeFile, replaceFile } from '../common/files.ts';
import { PINS_DIR, STATE_DIR, TAILNETS_DIR } from '../common/paths.ts';
import { type Log, orLog } from '../common/report.ts';
import { createStats } from '../common/stats.ts';
import { createStore } from '../common/store.ts';
import { createTasks } from '../common/tasks.ts';
import type { DaemonSettings } from '../config/daemon-file.ts';
import { loadPeerFile } from '../config/load-peer.ts';
import { hasShortUsers } from '../config/selectors.ts';
import * as dns from '../host/dns.ts';
import { createHookRunner } from '../host/hooks.ts';
import { createDialer } from '../protocol/dial.ts';
import { CONTROL_PORT, LEGACY_PORT } from '../routing/numbers.ts';
import type { OwnPort } from '../routing/own-packets.ts';
import type { Uplinks } from '../routing/uplinks.ts';
import { knownTailnetSchema, openKnownTailnets } from '../tailnet/known-tailnets.ts';
import { createLocalApi } from '../tailnet/local-api.ts';
import { createPins } from '../tailnet/pins.ts';
import { createTailnet } from '../tailnet/tailnet.ts';
import { createMappings, NO_MAPPINGS } from '../traversal/mapping/mappings.ts';
import { openSavedMappings, savedMappingsSchema } from '../traversal/mapping/saved.ts';
import { createNetwork } from '../traversal/network.ts';
import { createTakeovers } from '../traversal/takeover.ts';
import { openUdpSocket } from '../traversal/udp.ts';
import type { Planner, Platform, ProbeSocket } from '../tunnel/platform.ts';
import { openHost } from './host-parts.ts';

/** Connects the daemon's logic to this machine, its tailscaled and the network. */
export async function openPlatform(settings: () => DaemonSettings, planner: Planner, log: Log): Promise<Platform> {
  const atStart = settings();
  const tasks = createTasks(log);
  const stats = createStats();
  const openStore: Platform['openStore'] = (folder, schema) => createStore(folder, schema, log);

  const pins = createPins(PINS_DIR);
  const api = createLocalApi(atStart['tailscale-socket'], log);
  const tailnets = await openKnownTailnets({ store: openStore(TAILNETS_DIR, knownTailnetSchema), api, pins, log });
  const tailnet = createTailnet(api, tailnets, () => hasShortUsers(settings()));
  await within(FIRST_STATUS_MS, tailnet.status()).catch(orLog(log, "read tailscaled's status"));

  const ports = new Set<OwnPort>();
  const uplinks = (): Uplinks => settings().uplinks;
  const host = await openHost(
    (snapshot) => planner(snapshot, [...ports]),
    tailnets.ownAddresses,
    () => uplinks().length > 0,
    log,
  );
  const { queries, reconcile } = host;
  const savedMappings = await openSavedMappings(openStore(`${STATE_DIR}/mappings`, savedMappingsSchema), log);
  const mappings = atStart['port-mapping'] ? createMappings(queries, savedMappings, tasks, log) : NO_MAPPINGS;
  const limits = { uplinks, portRange: atStart.ports, punchesHardNat: atStart['hard-nat'] };
  return {
    ...host,
    ...{ settings, log, tasks, stats, api, tailnet, pins, mappings, dns, loadPeerFile, openStore },
    dial: createDialer(api, log, atStart.legacy ? LEGACY_PORT : undefined),
    network: createNetwork({ openUdpSocket, queries, tailnet, mappings, ports, reconcile, stats, log, ...limits }),
    takeovers: createTakeovers(api, queries, atStart.takeover || atStart.legacy, log),
    connect,
    openProbeSocket: (address, onMessage) => openProbeSocket(address, onMessage, log),
    renewLease: createLeaseRenewer(log),
    runHook: createHookRunner(() => settings()['hook-timeout']),
    files: { readOrEmpty, write: replaceFile, remove: removeFile },
  };
}

async function openProbeSocket(
  address: string,
  onMessage: (data: Buffer, from: Endpoint) => void,
  log: Log,
): Promise<ProbeSocket> {
  const socket = createSocket(familyOf(address) === 4 ? 'udp4' : 'udp6', onMessage).unref();
  await once(socket.bind(CONTROL_PORT, address), 'listening').catch((error: unknown) => {
    socket.close();
    throw error;
  });
  socket.on('error', orLog(log, 'receive a probe'));
  return {
    send: (data, to) =>
      new Promise((resolve, reject) =>
        socket.send(data, CONTROL_PORT, to, (error) => (error ? reject(error) : resolve())),
      ),
    close: () => void socket.close(),
  };
}

/** Sends the datagram that routing/splice/lease.ts describes. */
function createLeaseRenewer(log: Log): Platform['renewLease'] {
  let socket: Socket | undefined;
  return async (factor) => {
    socket ??= createSocket('udp4').on('error', orLog(log, 'renew the lease')).unref();
    // The rule that renews the lease also drops the datagram, so a renewal that works reports EPERM.
    const error = await new Promise((sent) => socket?.send(Buffer.alloc(factor), CONTROL_PORT, '127.0.0.1', sent));
    if (error && errnoOf(error) !== 'EPERM') orLog(log, 'renew the lease')(error);
  };
}
