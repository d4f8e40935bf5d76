import type { Reason } from '../../protocol/notices.ts';
import type { Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { TunnelEvent } from './events.ts';

/** Knows why a tunnel is wanted. If nobody asked to keep it, this ends it when it is idle or slower than Tailscale. */
export class Demand {
  private lastUse: { readonly bytes: number; readonly at: number } | undefined;
  private isKeptByPeer = false;

  constructor(private readonly tunnel: Tunnel) {}

  /** The host that made an on-demand tunnel compares the paths for both, until root on either asks to keep it. */
  get compares(): boolean {
    return this.tunnel.lifespan === 'on-demand' && this.tunnel.role === 'initiator' && !this.isKeptByPeer;
  }

  /** Why the tunnel has the traffic. `finding` is the leader's latest, if there is one. */
  reason(finding: Reason | undefined): Reason {
    const { lifespan, role } = this.tunnel;
    if (lifespan === 'bench') return { code: 'measuring', text: 'a benchmark is running' };
    if (lifespan === 'lasting' || this.isKeptByPeer)
      return { code: 'requested', text: '"upgrade" or "auto" asked for the tunnel' };
    const text = role === 'responder' ? 'the peer made the tunnel on demand' : 'traffic brought the tunnel';
    return finding ?? { code: 'on-demand', text };
  }

  handle(event: TunnelEvent, agenda: Agenda): void {
    const { now } = agenda;
    if (event.type === 'usage') {
      const isUnused = this.lastUse?.bytes === event.bytes;
      const isIdle = isUnused && now - (this.lastUse?.at ?? now) >= event.idleAfterMs;
      if (isIdle || !isUnused) this.lastUse = { bytes: event.bytes, at: now };
      if (isIdle) agenda.start('release-idle');
    } else if (event.type === 'release-idle' || event.type === 'release-slower') {
      this.isKeptByPeer ||= event.result === false;
    }
  }
}
