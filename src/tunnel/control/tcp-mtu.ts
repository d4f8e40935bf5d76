import { Backoff } from '../../common/backoff.ts';
import { PROBES } from '../../common/durations.ts';
import { TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import type { Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { Counters } from './counters.ts';
import type { TunnelEvent } from './events.ts';
import type { Standing } from './standing.ts';

/** What fits inside Ethernet's MTU, and inside those of the usual access lines, clouds and overlays. */
const USUAL_SIZES = [1440, 1408, 1376, 1344, 1312];

/**
 * Decides how large this host's own TCP packets may be in a transparent tunnel. Each host proves its own direction. A
 * size that stops working costs only itself: the traffic stays in the tunnel, at Tailscale's MTU.
 */
export class TcpMtu {
  /** The most that both hosts allow. */
  limit = TAILSCALE_MTU;
  /** The most that probes have shown to get through. */
  proved = TAILSCALE_MTU;
  /** The sizes of the probes under way. */
  trying: readonly number[] = [];
  /** How many tries have found a size that does not get through. */
  sizeLosses = 0;
  private path: Tunnel['path'] | undefined;
  private isInDoubt = false;
  private readonly retry = new Backoff(PROBES.largerRetry);

  constructor(
    private readonly tunnel: Tunnel,
    private readonly standing: Standing,
    private readonly counters: Counters,
  ) {}

  /** `limits` are those of the two hosts. One that allows no larger packets has none. */
  handle(event: TunnelEvent, limits: readonly (number | undefined)[], agenda: Agenda): void {
    const { limit, proved, standing } = this;
    this.limit = Math.min(...limits.map((each) => each ?? TAILSCALE_MTU));
    if (this.limit !== limit || this.path !== this.tunnel.path) {
      this.path = this.tunnel.path;
      this.forget();
      this.retry.reset();
    }
    if (event.type === 'try-sizes') this.conclude(event.result, agenda);
    // Any loss of what this host sends may be that of a path which has shrunk, and which drops the ICMP that says so.
    if (event.type === 'read-totals')
      this.isInDoubt ||= (this.counters.wire.out.over(1)?.lostBytes ?? 0) > TAILSCALE_MTU;
    if (standing.fault) {
      // Harm may have come from the size alone, which a proof at Tailscale's MTU would never show.
      if (proved > TAILSCALE_MTU && ['lossy', 'delay'].includes(standing.fault.code))
        this.retry.readyAt = agenda.now + PROBES.largerRetry.longestMs;
      this.forget();
    }
    if (this.limit !== limit || this.proved !== proved) agenda.add({ type: 'reroute' });
    if (!standing.fault) this.probe(agenda);
  }

  private probe(agenda: Agenda): void {
    const { limit, proved } = this;
    const isFirst = this.retry.failures === 0;
    const mayGrow = proved < limit && (isFirst || this.counters.hasTraffic(agenda.now));
    if (this.isInDoubt && proved > TAILSCALE_MTU) {
      if (agenda.start('try-sizes')) this.trying = [proved];
    } else if (mayGrow && agenda.start('try-sizes', this.retry.readyAt)) {
      // The limit nearly always passes, and a thin line would feel a probe of every size.
      this.trying = [limit, ...(isFirst ? [] : USUAL_SIZES.filter((size) => size > proved && size < limit))];
    }
  }

  /** `passed` is undefined if smaller probes were lost too, which says nothing of the sizes. */
  private conclude(passed: readonly number[] | undefined, agenda: Agenda): void {
    const { proved, trying, tunnel } = this;
    if (trying.length === 0) return;
    this.isInDoubt = false;
    if (passed && passed.length < trying.length) this.sizeLosses++;
    if (!trying.includes(proved)) {
      this.proved = Math.max(proved, ...(passed ?? []));
      if (this.proved < this.limit) this.retry.fail(agenda.now);
    } else if (passed?.length === 0) {
      this.forget();
      if (agenda.now > this.retry.readyAt + PROBES.largerRetry.longestMs) this.retry.reset();
      this.retry.fail(agenda.now);
      agenda.add({
        type: 'log',
        level: 'info',
        message: `Packets of ${proved} bytes no longer cross ${tunnel.interface}`,
      });
    }
  }

  /** The result of any probes under way is void too. */
  private forget(): void {
    this.proved = TAILSCALE_MTU;
    this.trying = [];
    this.isInDoubt = false;
  }
}
