// The one place that knows every feature.

import { rangesOf } from '../common/ports.ts';
import { logFailure } from '../common/report.ts';
import { createAuto } from '../features/auto/feature.ts';
import { createBench } from '../features/bench/feature.ts';
import { createDoctor } from '../features/doctor/feature.ts';
import { openExitNode } from '../features/exit-node/feature.ts';
import type { Feature } from '../features/feature.ts';
import { createForwarding } from '../features/forwarding/feature.ts';
import { originalProtocol } from '../features/legacy/feature.ts';
import { runsOriginal } from '../features/legacy/session.ts';
import { createOnDemand } from '../features/on-demand/feature.ts';
import { createPause } from '../features/pause/feature.ts';
import { createPing } from '../features/ping/feature.ts';
import { type HostSnapshot, NOTHING, type WantedState } from '../routing/model.ts';
import type { OwnPort } from '../routing/own-packets.ts';
import { planHost } from '../routing/plan.ts';
import { adoptTunnels } from '../tunnel/lifecycle/adopt.ts';
import { keepPortsMapped, returnTakenPorts } from '../tunnel/lifecycle/ports.ts';
import { TunnelManager } from '../tunnel/manager.ts';
import { createMeasuringFollower } from '../tunnel/measure/follower.ts';
import { createMeasure } from '../tunnel/measure/leader.ts';
import { MeasuringLock } from '../tunnel/measure/lock.ts';
import { planTransparent } from '../tunnel/plan-transparent.ts';
import type { Planner, Platform } from '../tunnel/platform.ts';
import { openServices } from '../tunnel/services.ts';
import { hasRoutes } from '../tunnel/state/states.ts';
import { ownPortOf, routingOf } from '../tunnel/state/tunnel.ts';
import { answerCall } from './calls.ts';
import type { Daemon } from './daemon.ts';
import { PeerLogs } from './peer-logs.ts';

/** Builds the daemon from the saved state, and adopts what is on the host. Nothing listens or watches yet. */
export async function assemble(open: (planner: Planner) => Promise<Platform>): Promise<Daemon> {
  // Neither of these two functions is called before the daemon exists.
  const platform = await open((snapshot, punchPorts) => planAll(daemon, snapshot, punchPorts));
  const services = await openServices(platform, (connection) => answerCall(daemon, connection, 'callback'));
  const { registry, meter, units, settings, log } = services;

  const features: Feature[] = [];
  const manager = new TunnelManager(services, features, originalProtocol(services, settings().legacy));
  const lock = new MeasuringLock(services);
  const onDemand = createOnDemand(services, manager);
  const pause = createPause(services, () => onReload(daemon));
  const ping = createPing(services);
  const exitNode = await openExitNode(services);
  const bench = createBench(services, manager.upgrades, lock, createMeasure(services, lock));
  const doctor = createDoctor(services, runsOriginal);
  // The features are called in this order.
  features.push(
    createAuto(services, manager.upgrades),
    meter,
    onDemand,
    pause,
    exitNode,
    createForwarding(services),
    bench,
    doctor,
    ping,
    services.history,
  );
  const follower = createMeasuringFollower(services, lock);
  const peerLogs = new PeerLogs(log);
  const daemon: Daemon = {
    ...services,
    manager,
    features,
    exitNode,
    onDemand,
    pause,
    ping,
    bench,
    doctor,
    follower,
    peerLogs,
  };

  returnTakenPorts(services);
  registry.onChange(() => units.follow(registry.all()));
  await adoptTunnels(services);
  // Any sooner, the mappings of tunnels that are yet to be adopted would count as left over.
  keepPortsMapped(services);
  units.follow(registry.all());
  await exitNode.sync().catch((error: unknown) => logFailure(log, error));
  return daemon;
}

export function startWork({ manager, features }: Daemon): void {
  manager.start();
  for (const feature of features) feature.start?.();
}

/** Anything about the tailnet may have changed. */
export function onTailnetChange({ manager, acls, features }: Daemon): void {
  manager.revocation.reviewSoon();
  acls.onTailnetChange();
  for (const feature of features) feature.onTailnetChange?.();
}

/** daemon.ini has been reread, or a hold lifted. */
export function onReload({ manager, acls, features, reconcile, tasks }: Daemon): void {
  tasks.run(reconcile);
  manager.revocation.reviewSoon();
  tasks.run(acls.refresh);
  for (const feature of features) feature.onReload?.();
}

function planAll(daemon: Daemon, snapshot: HostSnapshot, punchPorts: readonly OwnPort[]): WantedState {
  const tunnels = daemon.registry.all();
  // A punch may have borrowed a tunnel's fixed port, to try another uplink with it.
  const byNumber = new Map([...tunnels.map(ownPortOf), ...punchPorts].map((own) => [own.port, own]));
  const plans = [
    planTransparent(daemon, snapshot),
    ...daemon.features.map((feature) => feature.plan?.(snapshot, rangesOf([...byNumber.keys()]))),
  ].filter((plan) => plan !== undefined);
  // Where any user can bind low ports, our table is what keeps one from taking a stopped daemon's place.
  if (daemon.tasks.signal.aborted && tunnels.length + plans.length === 0 && !snapshot.hasOpenLowPorts) return NOTHING;
  const routed = tunnels.filter(({ state }) => hasRoutes(state)).map(routingOf);
  const links = tunnels.map((tunnel) => tunnel.interface);
  return planHost(
    { links, routed, ports: [...byNumber.values()], uplinks: daemon.settings().uplinks },
    snapshot,
    plans,
  );
}
