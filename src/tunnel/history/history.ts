import { coalesce, now, sleep, within } from '../../common/async.ts';
import { HISTORY } from '../../common/durations.ts';
import { STATE_DIR } from '../../common/paths.ts';
import { orLog } from '../../common/report.ts';
import type { Store } from '../../common/store.ts';
import { SELECTOR_KEYS, selects } from '../../config/selectors.ts';
import type { PathName } from '../../protocol/messages.ts';
import type { Peer } from '../../tailnet/identity.ts';
import type { Controllers } from '../control/controllers.ts';
import type { TrafficMeter } from '../device/traffic-meter.ts';
import type { Platform } from '../platform.ts';
import type { Registry } from '../state/registry.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { addDecision, addUse, type Counters, growth, type HistoryRecord, historySchema, newRecord } from './record.ts';

const MAX_PEERS = 256;
/** Less than this is the daemons' own chatter, which is worth neither a listing of the peers nor a write. */
const NOTABLE_BYTES = { toList: 100_000, toSave: 1_000_000 } as const;
const NOTHING: Counters = { sent: 0, received: 0 };
/** These last for moments, and decide nothing. */
const PASSING = ['starting', 'untested', 'trial', 'measuring', 'closing'];

type Named = Pick<Peer, 'id' | 'name'>;

/** What each peer's traffic has done over time. It only watches: no failure here reaches a tunnel. */
export class History {
  private readonly records = new Map<string, HistoryRecord>();
  /** The way that each peer's traffic has gone since the last look. A peer that is offline has none. */
  private ways = new Map<string, PathName>();
  private lookedAt = now();
  private readonly lastCodes = new WeakMap<Tunnel, string>();
  /** tailscaled's counters at the last listing. Undefined before the first. */
  private listed: { readonly at: number; readonly linkBytes: number; readonly peers: Map<string, Peer> } | undefined;
  private readonly saved = new WeakMap<HistoryRecord, { readonly bytes: number; readonly decision: unknown }>();
  private readonly store: Store<HistoryRecord>;
  private hasWarned = false;

  constructor(
    private readonly platform: Platform,
    private readonly registry: Registry,
    private readonly controllers: Controllers,
    private readonly meter: TrafficMeter,
  ) {
    this.store = platform.openStore(`${STATE_DIR}/history`, historySchema);
  }

  async load(): Promise<void> {
    for (const record of (await this.store.load().catch(orLog(this.platform.log, 'read the history', 'warn'))) ?? []) {
      this.records.set(record.nodeId, record);
      this.noteSaved(record);
    }
  }

  start(): void {
    const { tasks } = this.platform;
    this.controllers.rerouted.onChange(() => this.lookAtWays());
    this.registry.onChange(() => this.onReload());
    tasks.run(async () => {
      for (let looks = 1; ; looks++) {
        await this.update({ isWanted: false });
        if (looks % HISTORY.looksPerSave === 0) await this.save(looks % HISTORY.looksPerFullSave === 0);
        await sleep(HISTORY.lookMs, tasks.signal);
      }
    });
  }

  /** Tailscale's bytes count from the first listing, so that comes as soon as there is a use for them. */
  onReload(): void {
    if (!this.listed) this.platform.tasks.run(() => this.update({ isWanted: false }));
  }

  /** Brought up to date first. */
  async all(): Promise<HistoryRecord[]> {
    await this.update({ isWanted: true });
    return [...this.records.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /** A decision that only repeats the last one is left out. */
  note(peer: Named, code: string, text: string): void {
    const record = this.recordOf(peer);
    const last = record.decisions.at(-1);
    if (last?.code !== code || last.text !== text) addDecision(record, code, text, Date.now());
  }

  /** Must be called while the link is still there. Gives the bytes that it has carried. */
  countLast(tunnel: Tunnel): number {
    const { sent, received } = this.countTunnels([tunnel])[0] ?? NOTHING;
    return sent + received;
  }

  async close(): Promise<void> {
    this.countTunnels(this.registry.all());
    this.lookAtWays();
    await within(HISTORY.closeWithinMs, this.save(true));
  }

  private async update({ isWanted }: { isWanted: boolean }): Promise<void> {
    const { listed, meter, platform } = this;
    this.countTunnels(this.registry.all());
    const isInUse = this.records.size > 0 || SELECTOR_KEYS.some((key) => platform.settings()[key].length > 0);
    const hasMoved = !listed || Math.abs(meter.tailscaleBytes() - listed.linkBytes) > NOTABLE_BYTES.toList;
    const ageMs = now() - (listed?.at ?? Number.NEGATIVE_INFINITY);
    // Any user can ask, and a listing costs in proportion to the tailnet.
    const isFresh = ageMs < Math.max(HISTORY.listing.leastMs, (listed?.peers.size ?? 0) * HISTORY.listing.perNodeMs);
    if (isInUse && !isFresh && (isWanted || hasMoved || ageMs > HISTORY.listing.longestMs))
      await within(
        HISTORY.listing.withinMs,
        this.countTailscale().catch(orLog(platform.log, "read tailscaled's counters")),
      );
    this.lookAtWays();
  }

  private countTunnels(tunnels: readonly Tunnel[]): Counters[] {
    const links = this.platform.queries.counters(new Set(tunnels.map((tunnel) => tunnel.interface)));
    return tunnels.map((tunnel) => {
      const link = links.get(tunnel.interface);
      const record = this.recordOf(tunnel.peer);
      const before = record.readings[keyOf(tunnel)] ?? NOTHING;
      const reading = link ? { sent: link.txBytes, received: link.rxBytes } : before;
      addUse(record, 'tunnel', growth(before, reading), Date.now());
      const live = ['tailscale', ...this.registry.withPeer(tunnel.peer.id).map(keyOf)];
      const kept = Object.entries(record.readings).filter(([key]) => live.includes(key));
      record.readings = { ...Object.fromEntries(kept), [keyOf(tunnel)]: reading };
      return reading;
    });
  }

  private readonly countTailscale = coalesce(async () => {
    const { tailnet, settings } = this.platform;
    const { peers } = await tailnet.everyone();
    for (const peer of peers) {
      const { carried = NOTHING } = peer;
      // What tailscaled had carried before the daemon first looked is no part of the history.
      const unrecorded = this.listed ? (this.listed.peers.get(peer.id)?.carried ?? NOTHING) : carried;
      const use = growth(this.records.get(peer.id)?.readings.tailscale ?? unrecorded, carried);
      const isSelected = peer.os === 'linux' && SELECTOR_KEYS.some((key) => selects(settings()[key], peer));
      if (!this.records.has(peer.id) && !(isSelected && use.sent + use.received > NOTABLE_BYTES.toList)) continue;
      const record = Object.assign(this.recordOf(peer), { name: peer.name });
      addUse(record, 'tailscale', use, Date.now());
      record.readings.tailscale = carried;
    }
    const byId = new Map(peers.map((peer) => [peer.id, peer]));
    this.listed = { at: now(), linkBytes: this.meter.tailscaleBytes(), peers: byId };
  });

  /** Adds the time since the last look to the way that each peer had then, and notes each tunnel that has changed its way. */
  private lookAtWays(): void {
    const seconds = (now() - this.lookedAt) / 1000;
    this.lookedAt = now();
    for (const [nodeId, way] of this.ways) {
      const record = this.records.get(nodeId);
      if (record) addUse(record, way, { seconds }, Date.now());
    }
    const online = [...this.records.keys()].filter((nodeId) => this.listed?.peers.get(nodeId)?.online);
    this.ways = new Map(online.map((nodeId) => [nodeId, 'tailscale']));
    for (const tunnel of this.registry.all()) {
      const { by, reason } = this.controllers.of(tunnel).traffic;
      if (this.ways.get(tunnel.peer.id) !== 'tunnel') this.ways.set(tunnel.peer.id, by === 'tunnel' ? by : 'tailscale');
      if (PASSING.includes(reason.code) || this.lastCodes.get(tunnel) === reason.code) continue;
      this.lastCodes.set(tunnel, reason.code);
      const way = { tunnel: 'By the tunnel', tailscale: 'By Tailscale', nowhere: 'The tunnel is recovering' }[by];
      this.note(tunnel.peer, reason.code, `${way}: ${reason.text}`);
    }
  }

  private recordOf({ id, name }: Named): HistoryRecord {
    const known = this.records.get(id);
    if (known) return known;
    const [oldest] = [...this.records.values()].sort((a, b) => a.activeAt - b.activeAt);
    if (oldest && this.records.size >= MAX_PEERS) {
      this.records.delete(oldest.nodeId);
      this.store.remove(encodeURIComponent(oldest.nodeId)).catch(orLog(this.platform.log, 'trim the history'));
    }
    const record = newRecord(id, name, Date.now());
    this.records.set(id, record);
    return record;
  }

  private async save(includesQuiet: boolean): Promise<void> {
    for (const record of this.records.values()) {
      const saved = this.saved.get(record);
      const hasNews =
        saved?.decision !== record.decisions.at(-1) || bytesOf(record) - (saved?.bytes ?? 0) > NOTABLE_BYTES.toSave;
      if (!hasNews && !includesQuiet) continue;
      try {
        await this.store.save(encodeURIComponent(record.nodeId), record);
        this.noteSaved(record);
      } catch (error) {
        orLog(this.platform.log, 'save the history', this.hasWarned ? 'debug' : 'warn')(error);
        this.hasWarned = true;
        return;
      }
    }
  }

  private noteSaved(record: HistoryRecord): void {
    this.saved.set(record, { bytes: bytesOf(record), decision: record.decisions.at(-1) });
  }
}

/** A tunnel that is made again keeps its id, but has a new link. */
function keyOf({ id, createdAt }: Tunnel): string {
  return `${id} ${createdAt}`;
}

function bytesOf({ total: { tunnel, tailscale } }: HistoryRecord): number {
  return tunnel.sent + tunnel.received + tailscale.sent + tailscale.received;
}
