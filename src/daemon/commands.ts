import { version } from '../../package.json';
import { within } from '../common/async.ts';
import { ON_DEMAND } from '../common/durations.ts';
import { toWirescaleError } from '../common/errors.ts';
import { type Operation, orLog, orWarn, type Reporter } from '../common/report.ts';
import { callsForTransparentTunnels } from '../config/daemon-file.ts';
import { unmatchedSelectors } from '../config/selectors.ts';
import type { ExitNode } from '../features/exit-node/feature.ts';
import { survey } from '../features/survey/feature.ts';
import { couldRunWirescale } from '../tailnet/identity.ts';
import { splitId } from '../tailnet/node-id.ts';
import { reportOn } from '../tunnel/history/report.ts';
import { AT_SHUTDOWN, BY_COMMAND, takeDown } from '../tunnel/negotiate/down.ts';
import { isRecreating } from '../tunnel/state/saved-tunnels.ts';
import { isTransparent } from '../tunnel/state/tunnel.ts';
import { describeEnded, describeTunnel } from '../tunnel/status.ts';
import type { Daemon } from './daemon.ts';
import type { Command, ExitChange, Request, RequestOf, Results } from './local-protocol.ts';
import { formatMetrics } from './metrics.ts';
import { findTunnel, interpret } from './naming.ts';
import { onReload } from './wiring.ts';

/** What only the daemon's process has. */
export interface Process {
  reloadSettings(report: Reporter): Promise<void>;
  recentLines(): readonly string[];
}

/** Carries out one request from the CLI. */
export async function execute(
  daemon: Daemon & Process,
  request: Request,
  operation: Operation,
): Promise<Results[Command]> {
  const { registry, tailnet, manager, units, exitNode, bench, doctor } = daemon;
  const { report } = operation;
  switch (request.command) {
    case 'upgrade': {
      const { tunnel, changed } = await manager.upgrades.initiate(
        await tailnet.resolve(request.peer),
        request,
        operation,
      );
      await units.settled(tunnel.interface);
      return { changed, tunnel: await describeTunnel(daemon, tunnel) };
    }
    case 'down':
      return down(daemon, request, operation);
    case 'pause':
      return daemon.pause.pause(request.names, request.seconds);
    case 'resume':
      return daemon.pause.resume(request.names);
    case 'recover': {
      const tunnel = await findTunnel(request.name, registry.all(), tailnet);
      await manager.driver.repairNow(tunnel, operation);
      return { tunnel: await describeTunnel(daemon, tunnel) };
    }
    case 'exit-use': {
      const tunnel = await findTunnel(request.name, registry.all(), tailnet);
      return changeExit(exitNode, () => exitNode.use(tunnel, request.options, request.force, report));
    }
    case 'exit-stop':
      return changeExit(exitNode, exitNode.stop);
    case 'sync':
      return changeExit(exitNode, () => exitNode.sync().then(() => false));
    case 'reload':
      await daemon.reloadSettings(report);
      daemon.log.info('Reloaded daemon.ini');
      onReload(daemon);
      await Promise.all([trySplice(daemon, report), warnOfUnmatched(daemon, report)]);
      return null;
    case 'peers':
      return (await tailnet.everyone()).peers.filter(couldRunWirescale).map(({ name }) => name);
    case 'examine':
      return doctor.checkNetwork(request.peer, operation);
    case 'bench':
      return bench.run(request.name, request.seconds, operation);
    case 'survey':
      return survey(daemon, request.names, daemon.onDemand.slowerReason, operation);
    case 'ping':
      return daemon.ping.run(request.name, request.count, operation);
    case 'history':
      return historyOf(daemon, request.name);
    case 'metrics':
      return metrics(daemon);
    case 'status':
      return statusOf(daemon, request.names);
    case 'log':
      return daemon.recentLines();
    case 'pid':
      return { pid: process.pid, version };
  }
}

async function down(
  daemon: Daemon,
  { name, more = [], suspend, isUninstalling }: RequestOf<'down'>,
  operation: Operation,
): Promise<Results['down']> {
  const { registry, savedTunnels, holds, units, tailnet, exitNode } = daemon;
  const { report } = operation;
  const returning = savedTunnels.all().filter((saved) => isRecreating(saved) && !registry.byId(saved.id));
  const candidates = [...registry.all(), ...returning];
  const exit = exitNode.status()?.interface;
  // The kill switch can outlast its tunnel, and `down` must still be able to lift it.
  const isOnlyRole = (each: string): boolean =>
    each === exit && !candidates.some((target) => target.interface === each);
  const names = name === null ? [] : [name, ...more];
  // All are found first, so that a wrong name removes nothing.
  const named = await Promise.all(
    names.filter((each) => !isOnlyRole(each)).map((each) => findTunnel(each, candidates, tailnet)),
  );
  const targets = name === null ? candidates : [...new Set(named)];
  const isExitNamed = name === null || names.some(isOnlyRole) || targets.some((target) => target.interface === exit);
  const endsRole = exit !== undefined && !suspend && isExitNamed;
  if (endsRole) {
    await exitNode.stop();
    report.step(`Interface '${exit}' has been deactivated as an exit node ❌`);
  }
  // The holds and the teardowns start together, since a tunnel that came up between them would lift its hold again.
  const held = suspend ? [] : targets.filter(isTransparent);
  const placing = held.map(({ peer }) =>
    holds.place({ nodeId: peer.id, name: peer.name }, { isSaved: !isUninstalling }).catch(orWarn(report)),
  );
  const teardowns = targets.map((target) =>
    takeDown(daemon, target, suspend ? AT_SHUTDOWN : BY_COMMAND, operation).finally(() =>
      units.settled(target.interface),
    ),
  );
  await Promise.allSettled([...placing, ...teardowns]);
  await Promise.all(teardowns);
  return {
    changed: endsRole || targets.length > 0,
    removed: targets.map((target) => target.interface),
    held: isUninstalling ? [] : held.map(({ peer }) => peer.name),
  };
}

/**
 * If daemon.ini calls for transparent tunnels, warns now of a kernel that cannot splice. Other hosts are not tried, since
 * that loads ifb, and a shaper that loads it later would get none of the links that it asks for.
 */
export async function trySplice({ settings, spliceSupport }: Daemon, report: Reporter): Promise<void> {
  if (!callsForTransparentTunnels(settings())) return;
  await spliceSupport().catch((error: unknown) => {
    const { message, hint } = toWirescaleError(error);
    report.warn(`${message} ${hint}`);
  });
}

async function warnOfUnmatched({ settings, tailnet, log }: Daemon, report: Reporter): Promise<void> {
  if (!callsForTransparentTunnels(settings())) return;
  const listed = await within(ON_DEMAND.listing.withinMs, tailnet.everyone().catch(orLog(log, 'check the selectors')));
  const nodes = listed && [{ ...listed.self, hasUniqueUser: true }, ...listed.peers];
  for (const message of nodes ? unmatchedSelectors(settings(), nodes) : []) report.warn(message);
}

async function changeExit(exitNode: ExitNode, change: () => Promise<boolean>): Promise<ExitChange> {
  const before = exitNode.status()?.interface;
  const changed = await change();
  const after = exitNode.status();
  return { changed, deactivated: before !== after?.interface ? (before ?? null) : null, exitNode: after };
}

export async function metrics(daemon: Daemon): Promise<string> {
  return formatMetrics(await status(daemon), (await historyOf(daemon)).peers, daemon.stats, Date.now());
}

/** The name is looked for in the history first, since its peer may have left the tailnet. */
async function historyOf({ history, registry, tailnet }: Daemon, name?: string): Promise<Results['history']> {
  const all = await history.all();
  let records = all.filter((record) => name === undefined || record.name === name.toLowerCase());
  if (name !== undefined && records.length === 0) {
    const peerId =
      registry.all().find((tunnel) => tunnel.interface === name)?.peer.id ?? (await tailnet.resolve(name)).peer.id;
    records = all.filter(({ nodeId }) => nodeId === peerId);
  }
  return { version: 1, peers: records.map(reportOn) };
}

/** With names, only what concerns them. */
async function statusOf(daemon: Daemon, names: readonly string[] = []): Promise<Results['status']> {
  const { registry, savedTunnels, tailnet } = daemon;
  const whole = await status(daemon);
  if (names.length === 0) return whole;
  const known = [...registry.all(), ...savedTunnels.all()];
  const meanings = await Promise.all(names.map((name) => interpret(name, known, tailnet)));
  const interfaces = new Set(meanings.flatMap(({ tunnels }) => tunnels.map((tunnel) => tunnel.interface)));
  const peerIds = new Set(meanings.map(({ peerId }) => splitId(peerId).stableId));
  return {
    ...whole,
    tunnels: whole.tunnels.filter((tunnel) => interfaces.has(tunnel.interface)),
    ended: whole.ended.filter((tunnel) => interfaces.has(tunnel.interface)),
    holds: whole.holds.filter(({ peerId }) => peerId === null || peerIds.has(peerId)),
    peers: whole.peers.filter(({ peerId }) => peerIds.has(peerId)),
  };
}

async function status(daemon: Daemon): Promise<Results['status']> {
  const { registry, savedTunnels, manager, exitNode } = daemon;
  const gone = savedTunnels.all().filter(({ id }) => !registry.byId(id));
  const ended = gone.map((saved) => describeEnded(saved, manager.recreations.obstacleOf(saved)));
  return {
    version: 1,
    tunnels: await Promise.all(registry.all().map((tunnel) => describeTunnel(daemon, tunnel))),
    ended,
    exitNode: exitNode.status(),
    holds: daemon.pause.status(),
    peers: await daemon.onDemand.peers(),
  };
}
