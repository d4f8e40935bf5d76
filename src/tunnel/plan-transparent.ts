import { TAILSCALE_MTU } from '../common/packet-sizes.ts';
import type { HostSnapshot } from '../routing/model.ts';
import type { FeaturePlan } from '../routing/plan.ts';
import type { AdmittedPeer } from '../routing/splice/peers.ts';
import { planSplice, planUnspliced } from '../routing/splice/plan.ts';
import type { Services } from './services.ts';
import { isStarting } from './state/states.ts';
import { isTransparent, type Tunnel } from './state/tunnel.ts';

/** What the transparent tunnels need on the host: the splice, with each peer's ACLs and its controller's answer. */
export function planTransparent(services: Services, snapshot: HostSnapshot): FeaturePlan | undefined {
  const { registry, acls, tasks } = services;
  const { gateLink, leaseSeconds } = acls;
  const tunnels = registry.all().filter(isTransparent);
  const namesOf = (some: readonly Tunnel[]): string[] => some.map((tunnel) => tunnel.interface);
  if (tunnels.length === 0) return undefined;
  if (!gateLink || tasks.signal.aborted) return planUnspliced(namesOf(tunnels));
  // Each change of the rules is a run of nft, so a new tunnel is left out of them until its ACLs have been asked for.
  const ruled = tunnels.filter((tunnel) => !isStarting(tunnel) || acls.hasCovered(tunnel));
  const routing = {
    links: namesOf(tunnels.filter((tunnel) => !acls.isCutOff(tunnel))),
    ruledLinks: namesOf(ruled),
    admitted: ruled.flatMap((tunnel) => admit(services, tunnel) ?? []),
    ownPorts: acls.policy?.ownPorts ?? [],
    ownRoutes: acls.policy?.ownRoutes ?? [],
    gateLink,
    outlet: acls.link.outlet,
    leaseSeconds,
    allowsLarger: acls.link.allowsLarger,
  };
  return planSplice(routing, snapshot);
}

function admit({ acls, controllers }: Services, tunnel: Tunnel): AdmittedPeer | undefined {
  const allowed = acls.policyOf(tunnel);
  const { traffic, fallback, counters, tcpMtu } = controllers.of(tunnel);
  if (!allowed || !fallback) return undefined;
  const { pairs, networks, sources, grants } = allowed;
  const { ports, routes } = fallback.peerReport;
  // A peer before version 2.2 reports its PeerAPI's port only once the control server has told it so.
  const peerPorts = [...ports, ...allowed.ports];
  const isRouter = (acls.policy?.ownRoutes.length ?? 0) > 0;
  const isRouted = acls.routeSupport === 'yes' && (isRouter || sources.length > 0);
  const followsPeer = isRouter && (acls.policy?.isConnector || !counters.seesLoss);
  const isSent = routes === 'yes' && !acls.isOlderConnector(tunnel);
  const routed = isRouted ? { networks, sources, grants, isSent, followsPeer } : undefined;
  const udp = counters.seesLoss ? fallback.peerReport.udp : undefined;
  const { limit } = fallback.tcpMtu;
  const sizes = acls.link.allowsLarger && limit > TAILSCALE_MTU ? { limit, tcp: tcpMtu } : undefined;
  return { device: tunnel.interface, pairs, isCarrying: traffic.by === 'tunnel', peerPorts, routed, udp, sizes };
}
