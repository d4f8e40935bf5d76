// The one place where the daemon's parts are made and joined.
import { version } from '../../package.json';
import { CONTROL_SOCKET, PINS_DIR, RUN_DIR, STATUS_SOCKET } from '../common/paths.ts';
import { type DaemonSettings, loadDaemonSettings } from '../config/daemon-file.ts';
import { loadPeerFile } from '../config/load-peer.ts';
import { createFirewall } from '../host/firewall.ts';
import { createHookRunner } from '../host/hooks.ts';
import { NETLINK_ROUTE, openNetlink } from '../host/netlink/socket.ts';
import { createReconciler } from '../host/reconciler.ts';
import { createSurvey, lowPortsNeedRoot } from '../host/survey.ts';
import { createServiceManager } from '../host/systemd.ts';
import { createWireGuard } from '../host/wireguard/backends.ts';
import { createDialer } from '../protocol/dial.ts';
import { NOTHING, type WantedState } from '../routing/model.ts';
import { followTailscaled } from '../tailnet/follow.ts';
import { createLocalApi } from '../tailnet/local-api.ts';
import { createPins } from '../tailnet/pins.ts';
import { createTailnet } from '../tailnet/tailnet.ts';
import { createNetwork } from '../traversal/network.ts';
import { adoptTunnels } from '../tunnel/adopt.ts';
import { createDevices } from '../tunnel/devices.ts';
import { createDowns } from '../tunnel/downs.ts';
import { createDrafts } from '../tunnel/drafts.ts';
import { createLifecycle } from '../tunnel/lifecycle.ts';
import { openRegistry } from '../tunnel/registry.ts';
import { createStore } from '../tunnel/store.ts';
import { tunnelSchema } from '../tunnel/tunnel.ts';
import { createUpgrades } from '../tunnel/upgrades.ts';
import { answerCall } from './calls.ts';
import { execute } from './commands.ts';
import { type LocalServerOptions, serveLocally } from './local-server.ts';
import { createLogger } from './logger.ts';
import { createPeerServer } from './peer-server.ts';
import { claimRunDirectory, giveSocketToAdmins } from './run-directory.ts';
import { createTasks } from './tasks.ts';

/** Runs until SIGTERM or SIGINT. Tunnels that are up stay up. */
export async function runDaemon(commandLine: Partial<DaemonSettings>): Promise<void> {
  const stopSignal = new Promise<string>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
  const settings = await loadDaemonSettings(commandLine);
  const log = createLogger(settings['log-level'], process.env.JOURNAL_STREAM !== undefined && !process.stderr.isTTY);
  const systemd = createServiceManager(process.env, log);
  await claimRunDirectory(systemd.socketFd !== undefined);
  const tasks = createTasks(log);

  const registry = await openRegistry(createStore(`${RUN_DIR}/tunnels`, tunnelSchema, log));
  const wanted = (): WantedState => (tasks.signal.aborted && registry.all().length === 0 ? NOTHING : registry.wanted());
  const route = openNetlink(NETLINK_ROUTE);
  const survey = createSurvey(route);
  const wireguard = createWireGuard(route);
  const devices = createDevices(wireguard, survey);
  const reconcile = createReconciler({ wanted, route, wireguard, firewall: createFirewall(), log });

  const api = createLocalApi(settings['tailscale-socket']);
  const tailnet = createTailnet(api);
  const pins = createPins(PINS_DIR);
  const dial = createDialer(api);
  const network = createNetwork({ survey, tailnet, ports: registry.punchPorts, reconcile });

  const runHook = createHookRunner(settings['hook-timeout']);
  const lifecycle = createLifecycle({ registry, devices, reconcile, survey, network, pins, runHook });
  const withDraft = createDrafts({ survey, wireguard, registry });
  const incomingDefaults = { suffix: settings.suffix };
  const upgrades = createUpgrades({
    registry,
    lifecycle,
    network,
    withDraft,
    dial,
    pins,
    loadPeerFile,
    incomingDefaults,
  });
  const downs = createDowns({ registry, lifecycle, upgrades, tailnet, dial });

  log.info(`wirescale ${version} is starting`);
  if (!(await lowPortsNeedRoot())) {
    log.warn('net.ipv4.ip_unprivileged_port_start is below 1024, so any user of this host can pose as its daemon');
  }
  await adoptTunnels({ registry, devices, lifecycle, reconcile, log });

  const local: Omit<LocalServerOptions, 'socket' | 'readOnly'> = {
    execute: (request, operation) =>
      execute({ tailnet, registry, devices, survey, upgrades, downs }, request, operation),
    tasks,
    log,
  };
  const control = systemd.socketFd ? { fd: systemd.socketFd } : { path: CONTROL_SOCKET, setOwner: giveSocketToAdmins };
  const localServers = [
    await serveLocally({ ...local, socket: { path: STATUS_SOCKET }, readOnly: true }),
    await serveLocally({ ...local, socket: control, readOnly: false }),
  ];
  const peerServer = createPeerServer({
    tailnet,
    onCall: (wire, pair) => tasks.run(() => answerCall({ upgrades, downs, log }, wire, pair, tasks.signal)),
    log,
  });
  await followTailscaled(api, (self) => peerServer.listenOn(self.addresses), log, tasks.signal);
  await systemd.ready();
  log.info('Ready');

  log.info(`Stopping on ${await stopSignal}`);
  await peerServer.listenOn([]);
  await tasks.stop();
  await reconcile();
  for (const stop of localServers) stop();
}
