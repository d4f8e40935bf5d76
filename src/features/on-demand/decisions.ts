import { now } from '../../common/async.ts';
import { ON_DEMAND } from '../../common/durations.ts';
import { toWirescaleError } from '../../common/errors.ts';
import { type Operation, orLog, ownOperation, reportQuietly } from '../../common/report.ts';
import { formatRate } from '../../common/text.ts';
import { selects } from '../../config/selectors.ts';
import type { Pair } from '../../tailnet/identity.ts';
import type { NodeRef } from '../../tailnet/tailnet.ts';
import { releaseTunnel } from '../../tunnel/negotiate/release.ts';
import type { Upgrades } from '../../tunnel/negotiate/upgrades.ts';
import type { Services } from '../../tunnel/services.ts';
import { isEstablished } from '../../tunnel/state/states.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import { describePaths } from './paths.ts';
import { PeerHistory } from './peer-history.ts';
import type { Verdict } from './verdict.ts';

/** With these, a change of path does not help. */
const FAILURES_OF_ANY_PATH = ['peer-has-no-daemon', 'peer-blocked', 'no-peer-file', 'tunnel-ended', 'host-unfit'];

/** `rateOnTailscale` is that of the traffic just before the tunnel, or 0. */
export type Compare = (tunnel: Tunnel, rateOnTailscale: number, operation: Operation) => Promise<Verdict>;

/** Starts a tunnel for a busy peer, and ends it again if it is the slower path. */
export class Decisions {
  /** By node ID. */
  readonly histories = new Map<string, PeerHistory>();
  /** When each busy peer is looked at next. If its tunnel has come or gone since the last look, that is at once. */
  private readonly nextLooks = new Map<string, { readonly at: number; readonly tunnelId: string | undefined }>();
  private readonly looking = new Set<string>();

  constructor(
    private readonly services: Services,
    private readonly upgrades: Upgrades,
    private readonly compare: Compare,
  ) {}

  /** Is called after each reading of the counters, for as long as the peer's traffic is sustained. */
  onDemand(node: NodeRef, bitsPerSecond: number): void {
    const { registry, controllers, holds, tasks, log } = this.services;
    const [tunnel] = registry.withPeer(node.id);
    const controller = tunnel && controllers.of(tunnel);
    const mayAct = controller ? !controller.fault && controller.demand.mayCompare(now()) : !holds.has(node.id);
    const next = this.nextLooks.get(node.id);
    if (!mayAct || this.looking.has(node.id) || (next && now() < next.at && next.tunnelId === tunnel?.id)) return;
    this.looking.add(node.id);
    tasks.run(async () => {
      await this.look(node, tunnel, bitsPerSecond).catch(orLog(log, `look at the paths to ${node.name}`));
      this.nextLooks.set(node.id, { at: now() + ON_DEMAND.lookMs, tunnelId: registry.withPeer(node.id)[0]?.id });
      this.looking.delete(node.id);
    });
  }

  /** The peer has found that tunnel slower than Tailscale, and is about to end it. */
  onFoundSlower({ peer }: Tunnel): void {
    const { api, tailnet, stats, tasks, log } = this.services;
    const history = this.historyOf(peer.id);
    const reason = `${peer.name} found the tunnel slower than Tailscale`;
    history.noteVerdict({ isSlower: true, reason }, undefined, now());
    stats.pathDecisions.slower++;
    tasks.run(async () => {
      const pair = await tailnet.find(peer).catch(orLog(log, `look at the paths to ${peer.name}`));
      history.notePathsOfObstacle(pair && (await describePaths(api, pair)));
    });
  }

  /** The settings have changed, so what was learnt no longer counts. */
  forget(): void {
    this.histories.clear();
    this.nextLooks.clear();
  }

  private historyOf(nodeId: string): PeerHistory {
    const history = this.histories.get(nodeId) ?? new PeerHistory();
    this.histories.set(nodeId, history);
    return history;
  }

  private async look(node: NodeRef, existing: Tunnel | undefined, rate: number): Promise<void> {
    const { api, tailnet, settings } = this.services;
    const pair = await tailnet.find(node);
    if (!pair || !selects(settings()['on-demand'], pair.peer) || !['linux', ''].includes(pair.peer.os)) return;
    const history = this.historyOf(node.id);
    if (!existing && history.isHeldDown(now())) return;
    // Describing the paths takes a round trip on a link that is full, so a first attempt does not wait for it.
    const paths = describePaths(api, pair);
    const mayStart = !existing && (!history.obstacle || history.mayStart(await paths, now()));
    const tunnel = mayStart ? await this.start(pair, paths, rate) : existing;
    if (tunnel) await this.review(tunnel, await paths, existing ? 0 : rate);
  }

  private async start(pair: Pair, paths: Promise<string | undefined>, rate: number): Promise<Tunnel | undefined> {
    const { stats, tasks, log } = this.services;
    const { peer } = pair;
    const history = this.historyOf(peer.id);
    try {
      const options = { settings: {}, isAutomatic: true, lifespan: 'on-demand' } as const;
      const { tunnel, changed } = await this.upgrades.initiate(pair, options, this.operation());
      if (!changed) return undefined;
      stats.pathDecisions.started++;
      log.info(`Made ${tunnel.interface} on demand, for ${formatRate(rate)} with ${peer.name}`);
      return tunnel;
    } catch (error) {
      tasks.signal.throwIfAborted();
      const { code, message, hint } = toWirescaleError(error);
      const tried = await paths;
      const level = message === history.obstacle?.reason ? 'debug' : 'info';
      log[level](`Not upgrading ${peer.name} for now: ${message} ${hint}`);
      stats.pathDecisions[code === 'slower-path' ? 'declined' : 'failed']++;
      if (code === 'slower-path') history.noteDeclined(message, tried, now());
      else history.noteFailure(message, FAILURES_OF_ANY_PATH.includes(code) ? undefined : tried, now());
      return undefined;
    }
  }

  private async review(tunnel: Tunnel, paths: string | undefined, rateOnTailscale: number): Promise<void> {
    const { controllers, stats, log } = this.services;
    const history = this.historyOf(tunnel.peer.id);
    const withTunnel = paths && `${paths} ${tunnel.path.endpoint.address}`;
    const earlier = history.approvalOn(withTunnel, now());
    const verdict = earlier ?? (await this.tryComparing(tunnel, rateOnTailscale));
    if (!verdict) return;
    if (!earlier) {
      history.noteVerdict(verdict, verdict.isSlower ? paths : withTunnel, now());
      stats.pathDecisions[verdict.isSlower ? 'slower' : 'kept']++;
      log.info(`${tunnel.peer.name} goes by ${verdict.isSlower ? 'Tailscale' : tunnel.interface}: ${verdict.reason}`);
    }
    if (!verdict.isSlower) controllers.tell(tunnel, { type: 'comparison-won', verdict: verdict.reason });
    else if (!(await releaseTunnel(this.services, tunnel, verdict, this.operation())))
      controllers.tell(tunnel, { type: 'kept-by-peer' });
  }

  /** Undefined if it must be tried again. */
  private async tryComparing(tunnel: Tunnel, rateOnTailscale: number): Promise<Verdict | undefined> {
    const { controllers, tasks, log } = this.services;
    try {
      return await this.compare(tunnel, rateOnTailscale, this.operation());
    } catch (error) {
      tasks.signal.throwIfAborted();
      const { code, message } = toWirescaleError(error);
      const controller = controllers.of(tunnel);
      log.debug(`Could not compare ${tunnel.interface} with Tailscale: ${message}`);
      controllers.tell(tunnel, { type: 'comparison-failed', wasBusy: code === 'busy' && !controller.fault });
      const isHopeless = controller.demand.isUnmeasurable && isEstablished(tunnel);
      return isHopeless ? { isSlower: true, reason: `the tunnel could not be measured. ${message}` } : undefined;
    }
  }

  private operation(): Operation {
    return ownOperation(this.services.log, this.services.tasks.signal, reportQuietly);
  }
}
