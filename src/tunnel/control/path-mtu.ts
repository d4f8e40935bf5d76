import { Backoff } from '../../common/backoff.ts';
import { COUNTERS, PROBES } from '../../common/durations.ts';
import type { Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { Counters } from './counters.ts';
import type { TunnelEvent } from './events.ts';
import { pathMtuFor } from './narrow-path.ts';
import { WAYS } from './ways.ts';

/** Less than this may be a few heartbeats. */
const LEAST_LOST_BYTES = 500;

/** Has a configured tunnel's MTU follow a path that has become narrower. Any loss may mean that, so probes find out. */
export class PathMtu {
  /** The path's MTU, if probes have found it to be less than the punch did. */
  private found: { readonly on: Tunnel['path']; readonly mtu: number } | undefined;
  private readonly retry = new Backoff(PROBES.mtuRetry);
  private lostAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly tunnel: Tunnel,
    private readonly counters: Counters,
  ) {}

  get mtu(): number | undefined {
    return this.found?.on === this.tunnel.path ? this.found.mtu : undefined;
  }

  handle(event: TunnelEvent, agenda: Agenda, isPathAlive: boolean): void {
    const { now } = agenda;
    const { tunnel, counters } = this;
    if (event.type === 'fit-mtu') {
      this.retry.fail(now);
      if (event.result === undefined) return;
      const mtu = pathMtuFor(tunnel, event.result);
      const message = `The path of ${tunnel.interface} now has an MTU of ${mtu}, which leaves ${event.result} inside`;
      if (mtu !== this.mtu) agenda.add({ type: 'log', level: 'warn', message });
      this.found = { on: tunnel.path, mtu };
    }
    if (event.type !== 'read-totals' || !isPathAlive) return;
    if (!WAYS.some((way) => (counters.wire[way].over(1)?.lostBytes ?? 0) >= LEAST_LOST_BYTES)) return;
    if (now - this.lostAt > COUNTERS.recentMs && now > this.retry.readyAt) this.retry.reset();
    this.lostAt = now;
    // The peer sees the same loss, and its probes must get through this host's firewall.
    agenda.add({ type: 'probe' });
    agenda.start('fit-mtu', this.retry.readyAt);
  }
}
