import { now } from '../../common/async.ts';
import { ASK_HOLDING_PEER_MS, ON_DEMAND } from '../../common/durations.ts';
import { toWirescaleError } from '../../common/errors.ts';
import { fieldsOf, orLog, ownOperation, reportQuietly } from '../../common/report.ts';
import { formatRate } from '../../common/text.ts';
import { selects } from '../../config/selectors.ts';
import type { Pair } from '../../tailnet/identity.ts';
import type { NodeRef } from '../../tailnet/tailnet.ts';
import type { BothWays } from '../../tunnel/control/ways.ts';
import { describeHold } from '../../tunnel/negotiate/consent.ts';
import type { Upgrades } from '../../tunnel/negotiate/upgrades.ts';
import type { Services } from '../../tunnel/services.ts';
import { isTransparent, type Tunnel } from '../../tunnel/state/tunnel.ts';
import { describePaths } from './paths.ts';
import { PeerHistory } from './peer-history.ts';

/** With these, a change of path does not help. */
const FAILURES_OF_ANY_PATH = ['peer-has-no-daemon', 'peer-blocked', 'no-peer-file', 'host-unfit'];

/** Starts a tunnel for a busy peer, unless an earlier attempt or verdict speaks against that. */
export class Decisions {
  /** By node ID. */
  readonly histories = new Map<string, PeerHistory>();
  /** When each busy peer that has no tunnel is looked at next. It is infinite while a look is under way. */
  private readonly nextLooks = new Map<string, number>();

  constructor(
    private readonly services: Services,
    private readonly upgrades: Upgrades,
  ) {}

  /** Is called after each reading of the counters, for as long as the peer's traffic is sustained. */
  onDemand(node: NodeRef, rates: BothWays<number>): void {
    const { registry, tasks, log } = this.services;
    const hasTunnel = (): boolean => registry.withPeer(node.id).some(isTransparent);
    if (hasTunnel() || describeHold(this.services, node.id) || now() < (this.nextLooks.get(node.id) ?? 0)) return;
    this.nextLooks.set(node.id, Number.POSITIVE_INFINITY);
    tasks.run(async () => {
      await this.look(node, rates).catch(orLog(log, `look at the paths to ${node.name}`));
      this.nextLooks.set(node.id, hasTunnel() ? 0 : now() + ON_DEMAND.lookMs);
    });
  }

  /** A trial on either host has found that tunnel slower than Tailscale, and it is about to end. */
  onSlower({ peer }: Tunnel, reason: string): void {
    const { api, tailnet, tasks, log } = this.services;
    const history = this.historyOf(peer.id);
    history.noteSlower(reason, now());
    tasks.run(async () => {
      const pair = await tailnet.find(peer).catch(orLog(log, `look at the paths to ${peer.name}`));
      history.notePathsOfObstacle(pair && (await describePaths(api, pair)));
    });
  }

  /** The settings have changed, so a refusal may no longer apply. What a trial has measured still does. */
  forgetFailures(): void {
    for (const [id, history] of this.histories) if (!history.slowerReason()) this.histories.delete(id);
    for (const [id, at] of this.nextLooks) if (Number.isFinite(at)) this.nextLooks.delete(id);
  }

  private historyOf(nodeId: string): PeerHistory {
    const history = this.histories.get(nodeId) ?? new PeerHistory();
    this.histories.set(nodeId, history);
    return history;
  }

  private async look(node: NodeRef, rates: BothWays<number>): Promise<void> {
    const { api, tailnet, settings } = this.services;
    const pair = await tailnet.find(node);
    if (!pair || !selects(settings()['on-demand'], pair.peer) || !['linux', ''].includes(pair.peer.os)) return;
    const history = this.historyOf(node.id);
    if (history.isHeldDown(now())) return;
    // Describing the paths takes a round trip on a link that is full, so a first attempt does not wait for it.
    const paths = describePaths(api, pair);
    if (!history.obstacle || history.mayStart(await paths, now())) await this.start(pair, paths, rates);
  }

  private async start(pair: Pair, paths: Promise<string | undefined>, rates: BothWays<number>): Promise<void> {
    const { controllers, stats, tasks, log } = this.services;
    const { peer } = pair;
    const history = this.historyOf(peer.id);
    try {
      const options = { settings: {}, isAutomatic: true, lifespan: 'on-demand' } as const;
      const operation = ownOperation(log, tasks.signal, reportQuietly);
      const { tunnel, changed } = await this.upgrades.initiate(pair, options, operation);
      if (!changed) return;
      controllers.tell(tunnel, { type: 'demand', rates });
      stats.pathDecisions.started++;
      this.services.history.note(peer, 'made', `Made a tunnel on demand, for ${formatRate(rates.out + rates.in)}`);
      log.info(
        `Made ${tunnel.interface} on demand, for ${formatRate(rates.out + rates.in)} with ${peer.name}`,
        fieldsOf(tunnel),
      );
    } catch (error) {
      tasks.signal.throwIfAborted();
      const { code, message, hint } = toWirescaleError(error);
      const tried = await paths;
      const level = message === history.obstacle?.reason ? 'debug' : 'info';
      log[level](`Not upgrading ${peer.name} for now: ${message} ${hint}`);
      this.services.history.note(peer, 'no-tunnel', `Made no tunnel: ${message}`);
      stats.pathDecisions[code === 'slower-path' ? 'declined' : 'failed']++;
      if (code === 'slower-path') history.noteDeclined(message, tried, now());
      else if (code === 'tunnel-ended') history.noteDeclined(message, undefined, now(), ASK_HOLDING_PEER_MS);
      else history.noteFailure(message, FAILURES_OF_ANY_PATH.includes(code) ? undefined : tried, now());
    }
  }
}
