import { Backoff } from '../../common/backoff.ts';
import { ON_DEMAND } from '../../common/durations.ts';
import type { Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { Reason, TunnelEvent } from './events.ts';

/** A tunnel that cannot even be measured has not earned its place. */
const MAX_FAILED_COMPARISONS = 3;

/** Knows why a tunnel is wanted. If nobody asked to keep it, this decides when it is idle and when to compare it. */
export class Demand {
  private readonly comparisons = new Backoff(ON_DEMAND.comparisonRetry);
  private lastUse: { readonly bytes: number; readonly at: number } | undefined;
  private isKeptByPeer = false;
  private verdict: string | undefined;

  constructor(private readonly tunnel: Tunnel) {}

  get reason(): Reason {
    const { lifespan, role } = this.tunnel;
    if (lifespan === 'bench') return { code: 'measuring', text: 'a benchmark is running' };
    if (lifespan === 'lasting' || this.isKeptByPeer)
      return { code: 'requested', text: '"upgrade" or "auto" asked for the tunnel' };
    if (role === 'responder')
      return { code: 'on-demand', text: 'the peer made the tunnel on demand, and compares the paths' };
    return { code: 'on-demand', text: this.verdict ?? 'there is traffic, and the paths are being compared' };
  }

  get isUnmeasurable(): boolean {
    return this.comparisons.failures >= MAX_FAILED_COMPARISONS;
  }

  /** One host compares the paths for both: the one that made the tunnel. */
  mayCompare(now: number): boolean {
    const { lifespan, role } = this.tunnel;
    return lifespan === 'on-demand' && role === 'initiator' && !this.isKeptByPeer && now >= this.comparisons.readyAt;
  }

  handle(event: TunnelEvent, agenda: Agenda): void {
    const { now } = agenda;
    if (event.type === 'usage') {
      const isUnused = this.lastUse?.bytes === event.bytes;
      const isIdle = isUnused && now - (this.lastUse?.at ?? now) >= event.idleAfterMs;
      if (isIdle || !isUnused) this.lastUse = { bytes: event.bytes, at: now };
      if (isIdle) agenda.start('release-idle');
    } else if (event.type === 'kept-by-peer' || (event.type === 'release-idle' && event.result === false)) {
      this.isKeptByPeer = true;
    } else if (event.type === 'comparison-failed') {
      // Waiting for another measurement to end is no fault of this tunnel's.
      if (event.wasBusy) this.comparisons.readyAt = now + ON_DEMAND.comparisonRetry.firstMs;
      else this.comparisons.fail(now);
    } else if (event.type === 'comparison-won') {
      this.comparisons.reset();
      this.verdict = event.verdict;
    }
  }
}
