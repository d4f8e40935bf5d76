import { rm, writeFile } from 'node:fs/promises';
import type { WebSocket } from 'ws';
import { version } from '../../package.json';
import { coalesce } from '../common/async.ts';
import { CONTROL_SOCKET, PID_FILE, RUN_DIR, STATUS_SOCKET } from '../common/paths.ts';
import { type Operation, orLog, ownOperation, reportTo } from '../common/report.ts';
import { DAEMON_DEFAULTS, type DaemonSettings, loadDaemonSettings, misspeltVariables } from '../config/daemon-file.ts';
import { answerOriginal } from '../features/legacy/feature.ts';
import { createServiceManager } from '../host/service-manager.ts';
import { CONTROL_PORT, LEGACY_PORT } from '../routing/numbers.ts';
import { followTailscaled } from '../tailnet/follow.ts';
import type { Pair, Peer } from '../tailnet/identity.ts';
import { onCall, takeConnection } from './calls.ts';
import { execute, metrics, type Process, trySplice } from './commands.ts';
import type { Daemon } from './daemon.ts';
import type { Listeners } from './listeners.ts';
import type { Command, Request, Results } from './local-protocol.ts';
import { type LocalServerOptions, serveLocally } from './local-server.ts';
import { createLogger, type Logger } from './logger.ts';
import { createMetricsServer } from './metrics-server.ts';
import { createPeerServer } from './peer-server.ts';
import { openPlatform } from './platform.ts';
import { claimRunDirectory, giveSocketToAdmins, refuseIfListening } from './run-directory.ts';
import { keepSettings, type LiveSettings } from './settings.ts';
import { watchHost } from './watch-host.ts';
import { assemble, onTailnetChange, startWork } from './wiring.ts';

/** Runs until SIGTERM or SIGINT. Tunnels that are up stay up. */
export async function runDaemon(commandLine: Partial<DaemonSettings>): Promise<void> {
  process.umask(0o022);
  const isJournal = process.env.JOURNAL_STREAM !== undefined && !process.stderr.isTTY;
  const log = createLogger(isJournal);
  const claim = await claimRunDirectory(RUN_DIR, log.info);
  const stopSignal = new Promise<string>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
  const settings = await loadDaemonSettings(commandLine);
  log.configure(settings);
  const systemd = createServiceManager(process.env, log);
  // If systemd listens on the control socket but did not start this daemon, it will start another.
  if (!systemd.socketFd) await refuseIfListening(CONTROL_SOCKET);

  log.info(`wirescale ${version} is starting`);
  for (const warning of misspeltVariables(process.env)) log.warn(warning);
  const daemon = await open(keepSettings(settings, commandLine, log.configure), log);
  const { tasks } = daemon;
  process.on('SIGHUP', () => tasks.run(() => execute(daemon, { command: 'reload' }, ownOperation(log, tasks.signal))));
  await writeFile(PID_FILE, `${process.pid}\n`).catch(orLog(log, `write ${PID_FILE}`, 'warn'));

  const control = systemd.socketFd
    ? { fd: systemd.socketFd }
    : { path: CONTROL_SOCKET, setOwner: () => giveSocketToAdmins(log) };
  const localServers = [await serve(daemon, { path: STATUS_SOCKET }, true), await serve(daemon, control, false)];
  claim.admitOthers();
  const stopListening = await listenToTailnet(daemon, settings.legacy, await serveMetrics(daemon));
  startWork(daemon);
  tasks.run(() => watchHost(daemon));
  await trySplice(daemon, reportTo(log));
  systemd.ready();
  log.info('Ready');

  log.info(`Stopping on ${await stopSignal}`);
  await stopListening();
  await windDown(daemon);
  await rm(PID_FILE, { force: true });
  for (const stop of localServers) stop();
}

/** Gives the server if it is to listen on this node's tailnet addresses, which can change. */
async function serveMetrics(daemon: Daemon): Promise<Listeners[]> {
  const { 'metrics-port': port, 'metrics-address': address } = daemon.settings();
  if (!port) return [];
  const server = createMetricsServer(
    port,
    coalesce(() => metrics(daemon)),
    daemon.log,
  );
  if (address === 'tailnet') return [server];
  await server.listenAs({ addresses: [address] });
  return [];
}

/** Takes peers' calls on this node's tailnet addresses, and follows the tailnet. Gives the function that stops the calls. */
async function listenToTailnet(
  daemon: Daemon,
  servesOriginal: boolean,
  others: readonly Listeners[],
): Promise<() => Promise<void>> {
  const { api, tailnet, manager, acls, peerLogs, reconcile, tasks, log } = daemon;
  const common = { tailnet, onCall: onCall.bind(undefined, daemon), log };
  const servers = [
    ...others,
    createPeerServer({ ...common, port: CONTROL_PORT, takeConnection: takeConnection.bind(undefined, daemon) }),
  ];
  const onOtherProtocol = (socket: WebSocket, pair: Pair): void =>
    tasks.run(() => answerOriginal({ ...daemon, log: peerLogs.of(pair.peer) }, manager.upgrades, socket, pair));
  if (servesOriginal) servers.push(createPeerServer({ ...common, port: LEGACY_PORT, onOtherProtocol }));
  async function listenAs(self: { addresses: readonly string[] }): Promise<void> {
    for (const server of servers) await server.listenAs(self);
  }

  let identity: string | undefined;
  function onChange(self: Peer | undefined): void {
    const before = identity;
    identity = self && [self.id, ...self.addresses].join();
    // Our rules go by this node's addresses, and so does the search for Tailscale's link.
    if (identity !== before) tasks.run(() => acls.refresh().then(reconcile));
    onTailnetChange(daemon);
  }
  await followTailscaled({ api, tailnet }, { onUsable: listenAs, onChange }, log, tasks.signal);
  return () => listenAs({ addresses: [] });
}

/** Carries out one request in this process, for the commands that must work while no daemon runs. */
export async function runAlone(request: Request, operation: Operation): Promise<Results[Command]> {
  process.umask(0o022);
  const claim = await claimRunDirectory(RUN_DIR, operation.report.step);
  const log = createLogger(false);
  log.configure({ 'log-level': 'warn', 'log-format': 'text' });
  try {
    // A broken daemon.ini may be the very reason that no daemon runs.
    const settings = (await loadDaemonSettings({}).catch(orLog(log, 'read the settings'))) ?? DAEMON_DEFAULTS;
    const daemon = await open(keepSettings(settings, {}), log);
    // Versions up to 2.1.0 take no lock, but do not start while this socket listens.
    const stop = await serve(daemon, { path: STATUS_SOCKET }, true);
    try {
      return await execute(daemon, request, operation);
    } finally {
      await windDown(daemon).finally(stop);
    }
  } finally {
    claim.release();
  }
}

async function open(settings: LiveSettings, log: Logger): Promise<Daemon & Process> {
  const daemon = await assemble((planner) => openPlatform(settings.current, planner, log));
  return { ...daemon, reloadSettings: settings.reload, recentLines: log.recentLines };
}

function serve(daemon: Daemon & Process, socket: LocalServerOptions['socket'], readOnly: boolean): Promise<() => void> {
  return serveLocally({
    tasks: daemon.tasks,
    log: daemon.log,
    socket,
    readOnly,
    execute: (request, operation) => execute(daemon, request, operation),
  });
}

async function windDown({ tasks, reconcile, history }: Daemon): Promise<void> {
  await tasks.stop();
  await reconcile();
  await history.close();
}
