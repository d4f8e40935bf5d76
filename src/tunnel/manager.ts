import { Maintenance } from './negotiate/maintenance.ts';
import { type OfferToOriginal, type UpgradeHooks, Upgrades } from './negotiate/upgrades.ts';
import type { Services } from './services.ts';
import { isStarting } from './state/states.ts';
import { Driver, type RepairWithOriginal } from './supervise/driver.ts';
import { Recreations } from './supervise/recreations.ts';
import { Revocation } from './supervise/revocation.ts';

/** The two things that this host does differently for a peer that runs the Python original. */
export interface OriginalProtocol {
  readonly offer: OfferToOriginal;
  readonly repair: RepairWithOriginal;
}

/** Joins the parts that make, watch, repair and remove tunnels. */
export class TunnelManager {
  readonly upgrades: Upgrades;
  readonly maintenance: Maintenance;
  readonly driver: Driver;
  readonly recreations: Recreations;
  readonly revocation: Revocation;

  /** `features` is read at each use, so those that need the manager can be added to it later. */
  constructor(
    private readonly services: Services,
    features: readonly UpgradeHooks[],
    original: OriginalProtocol,
  ) {
    this.upgrades = new Upgrades(services, features, original.offer);
    this.maintenance = new Maintenance(services);
    this.driver = new Driver(services, this.maintenance, original.repair, () => this.onMoved());
    this.recreations = new Recreations(services, this.upgrades);
    this.revocation = new Revocation(services, (nodeId) => this.recreations.retryNow(nodeId));
  }

  /** Starts the background work. Until then, tunnels change only on request. */
  start(): void {
    const { registry, savedTunnels, acls, tasks } = this.services;
    registry.onChange(() => this.followTunnels());
    savedTunnels.onChange(() => this.followTunnels());
    this.followTunnels();
    this.driver.start();
    tasks.run(() => this.revocation.keepReviewing());
    acls.start();
    this.onMoved();
  }

  /** This host's addresses or default routes have changed, or it has woken from suspend. */
  onMoved(): void {
    this.driver.tellAll({ type: 'host-moved' });
    this.recreations.retryNow();
  }

  private followTunnels(): void {
    const { registry, controlConnections } = this.services;
    const withDaemon = registry.all().filter((tunnel) => !isStarting(tunnel) && !tunnel.legacy);
    controlConnections.follow(withDaemon.map(({ peer, role }) => ({ node: peer, isInitiator: role === 'initiator' })));
    this.recreations.follow();
    this.revocation.reviewSoon();
  }
}
