// `on-demand` in daemon.ini: a transparent tunnel for as long as there is traffic, if it is not the slower path.

import { now, within } from '../../common/async.ts';
import { ON_DEMAND } from '../../common/durations.ts';
import { orLog } from '../../common/report.ts';
import { printable } from '../../common/text.ts';
import { selects } from '../../config/selectors.ts';
import type { Peer } from '../../tailnet/identity.ts';
import type { TunnelManager } from '../../tunnel/manager.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import type { Feature } from '../feature.ts';
import { Decisions } from './decisions.ts';
import { isTailscaleDirect, likelySlower } from './paths.ts';
import { describePeer, type PeerStatus } from './peer-status.ts';
import { type TrafficWatch, watchTraffic } from './traffic-watch.ts';

export interface OnDemand extends Feature {
  /** The path to each peer that `on-demand` selects. */
  peers(): Promise<PeerStatus[]>;
  /** What a trial has found against a tunnel with that node, if that still stands. */
  slowerReason(nodeId: string): string | undefined;
  /** The peer has found that tunnel slower than Tailscale. Version 2.1.0 does not say by how much. */
  onFoundSlower(tunnel: Tunnel, reason: string | undefined): void;
}

export function createOnDemand(services: Services, { upgrades, driver }: TunnelManager): OnDemand {
  const { settings, api, tailnet, reconcile, stats, tasks, log } = services;
  const decisions = new Decisions(services, upgrades);
  driver.onSlower((tunnel, reason) => decisions.onSlower(tunnel, reason));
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
      watch = watchTraffic(services, decisions);
    },
    onReload() {
      decisions.forgetFailures();
      watch?.onReload();
      tasks.run(reconcile);
    },
    slowerReason: (nodeId) => decisions.histories.get(nodeId)?.slowerReason(),
    onFoundSlower(tunnel, reason = `${tunnel.peer.name} found the tunnel slower than Tailscale`) {
      stats.pathDecisions.slower++;
      decisions.onSlower(tunnel, printable(reason, 400));
    },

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
      const otherwise = { code: 'quiet', reason: quiet } as const;
      return peers.map((peer) => describePeer(services, peer, decisions.histories.get(peer.id)?.obstacle ?? otherwise));
    },
  };
}
