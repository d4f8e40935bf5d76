import { LIVENESS, PROBES } from '../../common/durations.ts';
import { TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import type { PathName } from '../../protocol/messages.ts';
import type { Reason } from '../../protocol/notices.ts';
import type { Peer } from '../../tailnet/identity.ts';
import { isEstablished, isStarting } from '../state/states.ts';
import { isTransparent, linkLost, type Tunnel } from '../state/tunnel.ts';
import { Agenda, type Deadline } from './agenda.ts';
import { Counters } from './counters.ts';
import { Demand } from './demand.ts';
import type { Action, Task, TaskResults, TunnelEvent } from './events.ts';
import { Fallback } from './fallback.ts';
import { KeyRenewal } from './key-renewal.ts';
import { Liveness } from './liveness.ts';
import { OutageLog } from './outage-log.ts';
import { PathMtu } from './path-mtu.ts';
import { PathSearch } from './path-search.ts';
import { Recovery } from './recovery.ts';

/** Which way the traffic goes, and why. A configured tunnel has nothing to fall back on, so its traffic may go nowhere. */
export interface Traffic {
  readonly by: 'tunnel' | 'tailscale' | 'nowhere';
  readonly reason: Reason;
  /** Since when it has gone that way, in Unix time. */
  readonly since: number;
}

const STARTING: Reason = { code: 'starting', text: 'the tunnel is starting' };
const CLOSING: Reason = { code: 'closing', text: 'the tunnel is closing' };
const HUNG: Reason = { code: 'wireguard-hung', text: 'its wireguard-go does not answer' };
const DIVERTED: Reason = { code: 'measuring', text: 'Tailscale is being measured beside it' };

/**
 * Owns all that is decided about one tunnel while it has a link. It does no I/O: events and the time go in, and actions
 * come out. Others may read its parts, but only `handle` changes them.
 */
export class TunnelController {
  readonly recovery: Recovery;
  /** Only a transparent tunnel has one. */
  readonly fallback: Fallback | undefined;
  readonly counters: Counters;
  /** The peer, as the tailnet last described it. */
  node: Peer | undefined;
  isWireGuardHung = false;
  private readonly liveness: Liveness;
  private readonly demand: Demand;
  /** Only a configured tunnel has one. */
  private readonly mtuWatch: PathMtu | undefined;
  private readonly outageLog: OutageLog;
  private readonly keyRenewal: KeyRenewal;
  private readonly pathSearch: PathSearch;
  private readonly running = new Set<Task>();
  private deadline: Deadline | undefined;
  private readCountersAt = 0;
  /** The path that a benchmark under way wants the traffic on. */
  private measuring: PathName | undefined;
  /** What the host's rules were last asked to follow. */
  private routed: Pick<Traffic, 'by' | 'since'> & { readonly needsMeter: boolean };

  constructor(
    private readonly tunnel: Tunnel,
    unixMs: number,
  ) {
    // Probes keep a transparent tunnel's NATs open. With an older peer, these heartbeats do.
    const own = isTransparent(tunnel)
      ? (PROBES.idleMs + 2 * LIVENESS.idlePollMs) / 1000
      : tunnel.settings.PersistentKeepalive;
    this.liveness = new Liveness({ own, peer: tunnel.theirs.keepalive });
    this.recovery = new Recovery(tunnel, this.liveness);
    this.counters = new Counters(tunnel, this.liveness);
    this.demand = new Demand(tunnel);
    if (isTransparent(tunnel)) this.fallback = new Fallback(tunnel, this.counters, this.demand, this.liveness);
    else this.mtuWatch = new PathMtu(tunnel, this.counters);
    this.outageLog = new OutageLog(tunnel);
    this.keyRenewal = new KeyRenewal(tunnel);
    this.pathSearch = new PathSearch(tunnel);
    this.routed = {
      by: this.fallback ? 'tailscale' : 'tunnel',
      needsMeter: tunnel.lifespan === 'on-demand',
      since: unixMs,
    };
  }

  /** The one answer, which the planner, `status` and the metrics all read. */
  get traffic(): Traffic {
    const { since } = this.routed;
    const { fallback } = this;
    const reason =
      this.fault ?? fallback?.standing.trial ?? (fallback && this.measuring === 'tailscale' ? DIVERTED : undefined);
    if (!reason) return { by: 'tunnel', reason: fallback?.approval ?? this.demand.reason(undefined), since };
    return { by: fallback ? 'tailscale' : 'nowhere', reason, since };
  }

  /** Why the tunnel could not carry traffic now, even if no trial or benchmark had diverted it. */
  get fault(): Reason | undefined {
    if (isStarting(this.tunnel)) return STARTING;
    if (this.tunnel.state.name === 'closing') return CLOSING;
    return this.fallback ? this.fallback.standing.fault : this.pathFault;
  }

  /** Of the encrypted packets, as last measured. */
  get pathMtu(): number {
    return this.fallback?.pathMtu ?? this.mtuWatch?.mtu ?? this.tunnel.path.mtu;
  }

  /** The largest packet that this host's own TCP sends through a transparent tunnel. */
  get tcpMtu(): number {
    return (this.traffic.by === 'tunnel' && this.fallback?.tcpMtu.proved) || TAILSCALE_MTU;
  }

  /** Whether the kernel must count the pair's traffic: to tell when it is idle, or what Tailscale delivers. */
  get needsMeter(): boolean {
    const { code } = this.traffic.reason;
    return this.tunnel.lifespan === 'on-demand' || code === 'trial' || code === 'lossy';
  }

  private get pathFault(): Reason | undefined {
    return this.isWireGuardHung ? HUNG : this.recovery.fault;
  }

  isRunning(task: Task): boolean {
    return this.running.has(task);
  }

  /** When the controller next needs the event `review`, if no other event comes first. */
  nextDeadline(): Deadline | undefined {
    return this.deadline;
  }

  handle(event: TunnelEvent, now: number, unixMs: number): readonly Action[] {
    const agenda = new Agenda(now, unixMs, this.running);
    // The event that ends a task has that task's name.
    this.running.delete(event.type as Task);
    if (event.type === 'peer-described') this.node = event.node;
    if (event.type === 'measuring') this.measuring = event.path;
    this.fallback?.note(event, agenda);
    if (isEstablished(this.tunnel)) this.decide(event, agenda);
    this.deadline = agenda.deadline;
    return agenda.actions;
  }

  private decide(event: TunnelEvent, agenda: Agenda): void {
    if (event.type === 'read-counters') this.observe(event.result, agenda);
    agenda.start('read-counters', this.readCountersAt);
    this.recovery.handle(event, agenda);
    this.counters.note(event, agenda);
    this.demand.handle(event, agenda);
    this.fallback?.review(event, this.pathFault, this.measuring !== undefined, agenda);
    this.mtuWatch?.handle(event, agenda, !this.pathFault);
    if (!this.isWireGuardHung) this.counters.review(agenda, this.fallback?.urgency(agenda.now));
    const mayCall = !this.recovery.isMaintenanceUnderWay;
    this.keyRenewal.handle(event, agenda, mayCall);
    this.pathSearch.handle(event, agenda, mayCall && !this.pathFault);
    this.outageLog.review(this.fault, agenda);

    const { needsMeter, routed, traffic } = this;
    if (traffic.by === routed.by && needsMeter === routed.needsMeter) return;
    this.routed = { by: traffic.by, needsMeter, since: traffic.by === routed.by ? routed.since : agenda.unixMs };
    agenda.add({ type: 'reroute' });
  }

  /** `reading` is undefined if the counters could not be read just now. */
  private observe(reading: TaskResults['read-counters'] | undefined, agenda: Agenda): void {
    const { now } = agenda;
    if (typeof reading === 'object') {
      this.isWireGuardHung = false;
      this.liveness.observe(reading, now);
      if (this.liveness.needsHeartbeat(now)) agenda.add({ type: 'send-heartbeat' });
    } else if (reading === 'hung') this.isWireGuardHung = true;
    else if (reading) agenda.add({ type: 'tear-down', cause: linkLost(this.tunnel, reading) });
    // All tunnels are read at the same moments, so that one read of the kernel's counters serves them all.
    const pollMs = this.liveness.pollMs(now);
    this.readCountersAt = (Math.floor(now / pollMs) + 1) * pollMs;
  }
}
