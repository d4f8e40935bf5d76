// `on-demand` in daemon.ini: a transparent tunnel for as long as there is traffic, if it is not the slower path.

import { now, within } from '../../common/async.ts';
import { ON_DEMAND } from '../../common/durations.ts';
import { orLog } from '../../common/report.ts';
import { selects } from '../../config/selectors.ts';
import { hasCapability } from '../../protocol/capabilities.ts';
import type { Peer } from '../../tailnet/identity.ts';
import type { Measure } from '../../tunnel/measure/leader.ts';
import type { TrafficMeter } from '../../tunnel/measure/traffic.ts';
import type { Upgrades } from '../../tunnel/negotiate/upgrades.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import type { Feature } from '../feature.ts';
import { compareByProbe, compareByTraffic } from './compare.ts';
import { Decisions } from './decisions.ts';
import { isTailscaleDirect, likelySlower } from './paths.ts';
import { describePeer, type PeerStatus } from './peer-status.ts';
import { type TrafficWatch, watchTraffic } from './traffic-watch.ts';

export interface OnDemand extends Feature {
  /** The path to each peer that `on-demand` selects. */
  peers(): Promise<PeerStatus[]>;
  onFoundSlower(tunnel: Tunnel): void;
}

export function createOnDemand(
  services: Services,
  upgrades: Upgrades,
  meter: TrafficMeter,
  measure: Measure,
): OnDemand {
  const { settings, api, tailnet, reconcile, tasks, log } = services;
  const decisions = new Decisions(services, upgrades, (tunnel, rateOnTailscale, operation) =>
    hasCapability(tunnel.theirs, 'measure')
      ? measure(tunnel, operation, compareByProbe)
      : compareByTraffic(meter, tunnel.peer.id, rateOnTailscale, operation.signal),
  );
  let watch: TrafficWatch | undefined;
  let listing: { readonly result: Promise<{ peers: Peer[] } | undefined>; readonly at: number } | undefined;

  async function warningAbout({ backend, theirs, peer }: Tunnel): Promise<string | undefined> {
    const onUserspace = backend === 'userspace' ? 'This host' : theirs.isUserspace && peer.name;
    if (onUserspace && (await isTailscaleDirect(api, peer.address))) return likelySlower(onUserspace).message;
    const found = decisions.histories.get(peer.id)?.slowerReason();
    return found && `This is likely the slower path. When it was last measured, ${found}.`;
  }

  async function selectedPeers(): Promise<Peer[]> {
    if (settings()['on-demand'].length === 0) return [];
    if (!listing || now() - listing.at > ON_DEMAND.listing.lastsMs)
      listing = { result: tailnet.everyone().catch(orLog(log, 'list the peers for "status"')), at: now() };
    const { peers = [] } = (await within(ON_DEMAND.listing.withinMs, listing.result)) ?? {};
    return peers.filter((peer) => selects(settings()['on-demand'], peer));
  }

  return {
    start() {
      watch = watchTraffic(services, meter, decisions);
    },
    onReload() {
      decisions.forget();
      watch?.onReload();
      tasks.run(reconcile);
    },
    onFoundSlower: (tunnel) => decisions.onFoundSlower(tunnel),

    // Each host checks its own end, so it does not matter which of them began.
    async checkPending({ lifespan, backend }, { self, peer }) {
      if (lifespan !== 'on-demand' || backend !== 'userspace') return;
      if (await isTailscaleDirect(api, peer.addresses[0] ?? '')) throw likelySlower(self.name);
    },

    async onUp(tunnel, _isRecreated, report) {
      const warning = tunnel.lifespan === 'lasting' && (await warningAbout(tunnel));
      if (warning) report.warn(`${warning} "wirescale bench ${tunnel.peer.name}" compares the two.`);
      decisions.histories.get(tunnel.peer.id)?.noteTunnel(tunnel.lifespan === 'on-demand');
    },

    async peers() {
      const peers = (await selectedPeers()).sort((a, b) => (a.name < b.name ? -1 : 1));
      const quiet = watch?.obstacle() ?? `there is no sustained traffic above ${settings()['on-demand-kbps']} kbit/s`;
      return peers.map((peer) =>
        describePeer(services, peer, decisions.histories.get(peer.id)?.obstacle?.reason ?? quiet),
      );
    },
  };
}
