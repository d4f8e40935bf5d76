import { Backoff } from '../../common/backoff.ts';
import { REMINDERS } from '../../common/durations.ts';
import { formatDuration } from '../../common/text.ts';
import type { Peer } from '../../tailnet/identity.ts';
import { isEstablished, isStarting } from '../state/states.ts';
import { linkLost, type Tunnel } from '../state/tunnel.ts';
import { Agenda, type Deadline } from './agenda.ts';
import { Demand } from './demand.ts';
import type { Action, Reason, Task, TaskResults, TunnelEvent } from './events.ts';
import { Fallback } from './fallback.ts';
import { KeyRenewal } from './key-renewal.ts';
import { Liveness } from './liveness.ts';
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

/** A time in which a fault keeps the tunnel from carrying traffic. */
interface Outage {
  readonly began: number;
  readonly reminders: Backoff;
  /** The log has said why a repair failed. */
  isExplained: boolean;
}

/**
 * Owns all that is decided about one tunnel while it has a link. It does no I/O: events and the time go in, and actions
 * come out. Others may read its parts, but only `handle` changes them.
 */
export class TunnelController {
  readonly recovery: Recovery;
  /** Only a transparent tunnel has one. */
  readonly fallback: Fallback | undefined;
  readonly demand: Demand;
  /** The peer, as the tailnet last described it. */
  node: Peer | undefined;
  isWireGuardHung = false;
  private readonly liveness: Liveness;
  private readonly keyRenewal: KeyRenewal;
  private readonly pathSearch: PathSearch;
  private readonly running = new Set<Task>();
  private deadline: Deadline | undefined;
  private readCountersAt = 0;
  private isDiverted = false;
  private outage: Outage | undefined;
  private routed: Pick<Traffic, 'by' | 'since'>;

  constructor(
    private readonly tunnel: Tunnel,
    unixMs: number,
  ) {
    this.liveness = new Liveness({ own: tunnel.settings.PersistentKeepalive, peer: tunnel.theirs.keepalive });
    this.recovery = new Recovery(tunnel, this.liveness);
    this.fallback = tunnel.kind === 'transparent' ? new Fallback(tunnel, this.liveness) : undefined;
    this.demand = new Demand(tunnel);
    this.keyRenewal = new KeyRenewal(tunnel);
    this.pathSearch = new PathSearch(tunnel);
    this.routed = { by: this.fallback ? 'tailscale' : 'tunnel', since: unixMs };
  }

  /** The one answer, which the planner, `status` and the metrics all read. */
  get traffic(): Traffic {
    const { since } = this.routed;
    const reason = this.fault ?? (this.isDiverted ? DIVERTED : undefined);
    if (!reason) return { by: 'tunnel', reason: this.demand.reason, since };
    return { by: this.fallback ? 'tailscale' : 'nowhere', reason, since };
  }

  /** Why the tunnel could not carry traffic now, even if no measurement had diverted it. */
  get fault(): Reason | undefined {
    if (isStarting(this.tunnel)) return STARTING;
    if (this.tunnel.state.name === 'closing') return CLOSING;
    return this.fallback ? this.fallback.fault : this.pathFault;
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
    if (event.type === 'divert') this.isDiverted = event.isDiverted && this.fallback !== undefined;
    this.fallback?.note(event, agenda);
    if (isEstablished(this.tunnel)) this.decide(event, agenda);
    this.deadline = agenda.deadline;
    return agenda.actions;
  }

  private decide(event: TunnelEvent, agenda: Agenda): void {
    if (event.type === 'read-counters') this.observe(event.result, agenda);
    agenda.start('read-counters', this.readCountersAt);
    this.recovery.handle(event, agenda);
    this.fallback?.review(this.pathFault, agenda);
    this.demand.handle(event, agenda);
    const mayCall = !this.recovery.isMaintenanceUnderWay;
    this.keyRenewal.handle(event, agenda, mayCall);
    this.pathSearch.handle(event, agenda, mayCall && !this.pathFault);
    this.logOutages(agenda);

    const { by } = this.traffic;
    if (by === this.routed.by) return;
    this.routed = { by, since: agenda.unixMs };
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

  /** An outage is logged when it begins, when the first repair fails, ever more rarely after that, and when it ends. */
  private logOutages(agenda: Agenda): void {
    const { fault, outage } = this;
    const { now } = agenda;
    const { interface: name, peer } = this.tunnel;
    const log = (level: 'info' | 'warn', transparent: string, configured: string): void =>
      agenda.add({
        type: 'log',
        level,
        message: this.fallback ? `Traffic for ${peer.name} ${transparent}` : `${name} ${configured}`,
      });

    if (!fault) {
      if (outage) log('info', `goes through ${name}`, `is back after ${formatDuration(now - outage.began)}`);
      this.outage = undefined;
    } else if (!outage) {
      this.outage = { began: now, reminders: new Backoff(REMINDERS), isExplained: false };
      this.outage.reminders.fail(now);
      // A transparent tunnel begins on Tailscale, which is no news.
      if (this.routed.by === 'tunnel' || this.isDiverted)
        log('warn', `is back on Tailscale: ${fault.text}`, `is recovering: ${fault.text}`);
    } else {
      const isNews = fault.code === 'repair-failed' && !outage.isExplained;
      const isReminderDue = now >= outage.reminders.readyAt;
      if (isReminderDue) outage.reminders.fail(now);
      if (isNews) outage.isExplained = true;
      if (isNews || isReminderDue)
        log('warn', `is still on Tailscale: ${fault.text}`, `is still recovering: ${fault.text}`);
    }
    if (this.outage) agenda.wakeAt(this.outage.reminders.readyAt, 'a reminder');
  }
}
