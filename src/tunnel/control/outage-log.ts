import { Backoff } from '../../common/backoff.ts';
import { REMINDERS } from '../../common/durations.ts';
import { formatDuration } from '../../common/text.ts';
import type { Reason } from '../../protocol/notices.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';

/** The reasons that say what is wrong with a path, as opposed to only that something is. */
const DIAGNOSES: readonly Reason['code'][] = ['repair-failed', 'narrow-path', 'lossy', 'delay'];

/** A time in which a fault keeps the tunnel from carrying traffic. */
interface Outage {
  readonly began: number;
  readonly reminders: Backoff;
  readonly logged: Set<Reason['code']>;
}

/** Logs an outage when it begins, when its cause is first known, ever more rarely after that, and when it ends. */
export class OutageLog {
  private outage: Outage | undefined;
  /** A transparent tunnel begins on Tailscale, which is no news. */
  private hasWorked: boolean;

  constructor(private readonly tunnel: Tunnel) {
    this.hasWorked = !isTransparent(tunnel);
  }

  review(fault: Reason | undefined, agenda: Agenda): void {
    const { now } = agenda;
    const { interface: name, peer } = this.tunnel;
    const log = (level: 'info' | 'warn', transparent: string, configured: string): void => {
      const message = isTransparent(this.tunnel) ? `Traffic for ${peer.name} ${transparent}` : `${name} ${configured}`;
      agenda.add({ type: 'log', level, message });
    };
    if (!fault) {
      if (this.outage)
        log('info', 'goes through the tunnel', `is back after ${formatDuration(now - this.outage.began)}`);
      this.outage = undefined;
      this.hasWorked = true;
      return;
    }
    // The verdict on a slower tunnel has a line of its own.
    if (fault.code === 'slower') return;
    const isNew = !this.outage;
    this.outage ??= { began: now, reminders: new Backoff(REMINDERS), logged: new Set() };
    const { reminders, logged } = this.outage;
    const isReminderDue = !isNew && now >= reminders.readyAt;
    if (isNew || isReminderDue) reminders.fail(now);
    agenda.wakeAt(reminders.readyAt, 'a reminder');
    if (isNew && this.hasWorked) log('warn', `is back on Tailscale: ${fault.text}`, `is recovering: ${fault.text}`);
    else if (isReminderDue || (DIAGNOSES.includes(fault.code) && !logged.has(fault.code)))
      log('warn', `is still on Tailscale: ${fault.text}`, `is still recovering: ${fault.text}`);
    logged.add(fault.code);
  }
}
