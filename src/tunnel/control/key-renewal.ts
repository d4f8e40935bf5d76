import { Backoff } from '../../common/backoff.ts';
import { KEY_RENEWAL, LIVENESS } from '../../common/durations.ts';
import type { Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { TunnelEvent } from './events.ts';

/** Decides when to renew a tunnel's post-quantum key, and keeps the tunnel alive if a renewal was cut short. */
export class KeyRenewal {
  private readonly retry = new Backoff(KEY_RENEWAL.retry);
  private readHandshakeAt = 0;

  constructor(private readonly tunnel: Tunnel) {}

  handle(event: TunnelEvent, agenda: Agenda, mayCall: boolean): void {
    const { now, unixMs } = agenda;
    const { madeAt, other } = this.tunnel.keys;
    const { renewAfterMs, switchAfterMs, switchEveryMs } = KEY_RENEWAL[this.tunnel.role];
    if (event.type === 'renew-key') {
      if (event.error && this.retry.failures === 0) {
        const message = `Could not renew the key of ${this.tunnel.interface} yet: ${event.error.message}`;
        agenda.add({ type: 'log', level: 'warn', message });
      }
      this.retry.fail(now);
    } else if (event.type === 'read-handshake') {
      // With two keys held, an overdue handshake means that the peer has the other one.
      const isOverdue = other && event.result !== undefined && unixMs - event.result >= switchAfterMs;
      if (isOverdue) agenda.start('switch-key');
      this.readHandshakeAt = now + (isOverdue ? switchEveryMs : LIVENESS.idlePollMs);
    }

    // A clock that was set back must not put the renewal off.
    const isOld = madeAt !== undefined && Math.abs(unixMs - madeAt) >= renewAfterMs;
    if (!isOld && !other) this.retry.reset();
    else if (mayCall) agenda.start('renew-key', this.retry.readyAt);
    if (other) agenda.start('read-handshake', this.readHandshakeAt);
  }
}
