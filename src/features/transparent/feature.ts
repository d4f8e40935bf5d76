// Transparent tunnels: they carry tailnet traffic under the tailnet's ACLs, and fall back to Tailscale.

import { toWirescaleError } from '../../common/errors.ts';
import type { Log } from '../../common/report.ts';
import type { Stats } from '../../common/stats.ts';
import type { Tasks } from '../../common/tasks.ts';
import { installedFiles } from '../../config/check.ts';
import type { DaemonSettings } from '../../config/daemon-file.ts';
import type { Reconcile } from '../../host/reconciler.ts';
import type { SpliceSupport } from '../../host/splice/support.ts';
import type { AdmittedPeer } from '../../routing/splice/peers.ts';
import { planSplice, planUnspliced } from '../../routing/splice/plan.ts';
import type { LocalApi } from '../../tailnet/local-api.ts';
import type { Pins } from '../../tailnet/pins.ts';
import { createPolicyReader } from '../../tailnet/policy.ts';
import type { Tailnet } from '../../tailnet/tailnet.ts';
import type { Devices } from '../../tunnel/device/devices.ts';
import type { TunnelManager } from '../../tunnel/manager.ts';
import type { Registry } from '../../tunnel/state/registry.ts';
import { isStarting } from '../../tunnel/state/states.ts';
import type { TunnelStatus } from '../../tunnel/state/status.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import type { Feature } from '../feature.ts';
import { createAllowedIps } from './allowed-ips.ts';
import { createTransparentConsent } from './consent.ts';
import { createFallbackController, FELL_BACK } from './fallback.ts';
import { createPolicyWatch } from './policy-watch.ts';
import type { RouteSupport } from './test-call.ts';
import { isTestCall } from './test-call.ts';

export interface Transparent extends Feature {
  /** Sends the tunnel's traffic by Tailscale for the time being, so that the two can be compared. */
  divert(tunnel: Tunnel, isDiverted: boolean): Promise<void>;
}

interface Dependencies {
  readonly registry: Registry;
  readonly manager: Pick<TunnelManager, 'controlConnections'>;
  readonly api: Pick<LocalApi, 'netmap' | 'prefs' | 'servePorts'>;
  readonly tailnet: Pick<Tailnet, 'status'>;
  readonly devices: Pick<Devices, 'addAllowedIps' | 'removeAllowedIps'>;
  readonly pins: Pick<Pins, 'verify'>;
  readonly settings: () => DaemonSettings;
  readonly spliceSupport: SpliceSupport;
  readonly onTableEmptied: (listener: () => void) => void;
  readonly reconcile: Reconcile;
  readonly stats: Stats;
  readonly tasks: Tasks;
  readonly log: Log;
}

export function createTransparent({
  registry,
  manager: { controlConnections },
  api,
  tailnet,
  devices,
  pins,
  settings,
  spliceSupport,
  onTableEmptied,
  reconcile,
  stats,
  tasks,
  log,
}: Dependencies): Transparent {
  const mayBypassFlowLogs = (): boolean => settings()['bypass-flow-logs'];
  const readPolicy = createPolicyReader({ api, readStatus: tailnet.status, mayBypassFlowLogs });
  const policy = createPolicyWatch({
    readPolicy,
    carriesRoutes: () => settings()['carry-routes'],
    allowedIps: createAllowedIps(devices),
    spliceSupport,
    onTableEmptied,
    registry,
    reconcile,
    tasks,
    log,
  });
  const fallback = createFallbackController({ registry, policy, controlConnections, stats, reconcile, tasks, log });
  const diverted = new WeakSet<Tunnel>();
  const isTransparent = ({ kind }: Pick<Tunnel, 'kind'>): boolean => kind === 'transparent';

  function admit(tunnel: Tunnel): AdmittedPeer[] {
    const allowed = policy.policyOf(tunnel);
    if (typeof allowed === 'string') return [];
    const { pairs, networks, grants } = allowed;
    const { ports: peerPorts, routes } = fallback.peerLineOf(tunnel);
    const isRouted = policy.routeSupport() === 'yes' && networks.length + (policy.current()?.ownRoutes.length ?? 0) > 0;
    const routed = isRouted ? { networks, grants, isSent: routes === 'yes' } : undefined;
    const isCarrying = tunnel.state.name === 'up' && !diverted.has(tunnel);
    return [{ device: tunnel.interface, pairs, isCarrying, peerPorts, routed }];
  }

  function describeRoutes(tunnel: Tunnel): Partial<TunnelStatus> {
    const allowed = policy.policyOf(tunnel);
    const routesReason =
      whyNoRoutes('this host', policy.routeSupport()) ??
      whyNoRoutes(tunnel.peer.name, fallback.peerLineOf(tunnel).routes);
    if (routesReason || typeof allowed === 'string') return { routesReason: routesReason ?? null };
    return { peerRoutes: allowed.routes, localRoutes: policy.current()?.approvedRoutes ?? [] };
  }

  return {
    ...createTransparentConsent(settings, pins),
    start: policy.start,
    async prepare(report) {
      const { accept, auto, 'on-demand': onDemand } = settings();
      const isCalledFor = accept.length + auto.length + onDemand.length > 0;
      // Without peer files, every upgrade is a transparent one.
      if (!isCalledFor && (await hasPeerFiles())) return;
      await spliceSupport().catch((error: unknown) => {
        const { message, hint } = toWirescaleError(error);
        if (isCalledFor) report.warn(`${message} ${hint}`);
      });
    },
    onIdentityChange: policy.refresh,
    onTailnetChange: policy.onTailnetChange,
    onReload: () => tasks.run(policy.refresh),
    describe: (tunnel) => (isTransparent(tunnel) && tunnel.state.name === 'up' ? describeRoutes(tunnel) : {}),
    checkPending: async (pending) => (isTransparent(pending) ? policy.checkHost() : undefined),
    beforeRouting: async (tunnel) => (isTransparent(tunnel) ? policy.ensureRead(tunnel) : undefined),
    onUp: async (tunnel, _isRecreated, report) => (isTransparent(tunnel) ? fallback.onUp(tunnel, report) : undefined),
    onLiveness: (tunnel, liveness) => (isTransparent(tunnel) ? fallback.onLiveness(tunnel, liveness) : undefined),
    onNotice: (nodeId, notice) => (notice === FELL_BACK ? fallback.onPeerFellBack(nodeId) : undefined),

    // Tailscale carries the traffic meanwhile, so there is no harm in trying for ever. Re-creating is left to the
    // host whose root typed the command, and `auto` makes a new tunnel instead.
    neverGivesUp: (tunnel, setting) =>
      isTransparent(tunnel) &&
      tunnel.overrides[setting] === undefined &&
      (setting === 'recover-tries' || tunnel.origin === 'command'),

    // A test call passes the gate whatever the ACLs say, so it must never reach the peer protocol.
    takeConnection(socket, address) {
      if (!isTestCall(socket)) return false;
      fallback.onTestCall(socket, address);
      return true;
    },

    plan(snapshot) {
      const tunnels = registry.all().filter(isTransparent);
      const [links, gateLink] = [tunnels.map((tunnel) => tunnel.interface), policy.gateLink()];
      if (links.length === 0) return undefined;
      if (!gateLink || tasks.signal.aborted) return planUnspliced(links);
      // Each change of the rules is a run of nft, so a new tunnel is left out of them until its ACLs have been asked for.
      const ruled = tunnels.filter((tunnel) => !isStarting(tunnel) || policy.wasRead(tunnel));
      const [ruledLinks, admitted] = [ruled.map((tunnel) => tunnel.interface), ruled.flatMap(admit)];
      const { ownPorts = [], ownRoutes = [] } = policy.current() ?? {};
      return planSplice(
        { links, ruledLinks, gateLink, admitted, ownPorts, ownRoutes, leaseSeconds: policy.leaseSeconds() },
        snapshot,
      );
    },

    async divert(tunnel, isDiverted) {
      diverted[isDiverted ? 'add' : 'delete'](tunnel);
      await reconcile();
    },
  };
}

async function hasPeerFiles(): Promise<boolean> {
  return (await installedFiles().catch(() => [])).some((path) => path.endsWith('.conf'));
}

function whyNoRoutes(host: string, support: RouteSupport | undefined): string | undefined {
  if (support === undefined) return `${host} runs wirescale 2.0.0, which cannot carry routes`;
  if (support === 'off') return `${host} has "carry-routes = false" in daemon.ini`;
  return support === 'userspace' ? `tailscaled on ${host} forwards in its own process, not in the kernel` : undefined;
}
