import { familyOf } from '../../common/address.ts';
import { Backoff } from '../../common/backoff.ts';
import { RECOVERY } from '../../common/durations.ts';
import { mayMoveToLan, type Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { TunnelEvent } from './events.ts';

/** If these all fail, the tunnel recovers in the usual way once the deprecated address has gone. */
const RENUMBER_TRIES = 5;

/** Decides when a tunnel that works should look for a better path: on the LAN, by a preferred uplink, or from an address that will last. */
export class PathSearch {
  private readonly lanRetry = new Backoff(RECOVERY.lanRetry);
  /** The addresses at which Tailscale may reach the peer, as text. Undefined until the tailnet has said. */
  private peerAddresses: string | undefined;
  /** The hosts' addresses show that they share no LAN, and neither has moved since the search began. */
  private isLanRuledOut = false;
  private hasMovedDuringSearch = false;
  private readonly uplinkRetry = new Backoff(RECOVERY.uplinkRetry);
  /** The path that is known to have the best uplink, or whose search is under way. */
  private settledPath: Tunnel['path'] | undefined;
  private renumbering: { readonly from: Tunnel['path']; readonly retry: Backoff } | undefined;

  constructor(private readonly tunnel: Tunnel) {
    if (!tunnel.path.uplink) this.settledPath = tunnel.path;
  }

  handle(event: TunnelEvent, agenda: Agenda, mayCall: boolean): void {
    const { tunnel } = this;
    const { path } = tunnel;
    this.followUplinks(event, agenda, mayCall);
    if (event.type === 'host-moved') this.searchAfresh();
    else if (event.type === 'peer-described') {
      const addresses = event.node && [...new Set(event.node.endpoints.map(({ address }) => address))].join();
      if (addresses !== this.peerAddresses) this.searchAfresh();
      this.peerAddresses = addresses;
    } else if (event.type === 'find-lan' && !this.hasMovedDuringSearch) {
      this.isLanRuledOut = event.result === false;
      this.lanRetry.fail(agenda.now);
    } else if (event.type === 'move-path') this.renumbering?.retry.fail(agenda.now);
    // WireGuard does not say which address a path uses, so every IPv6 path moves. A repair with the Python original
    // restarts tailscaled, which is too much for a precaution.
    else if (event.type === 'address-deprecated' && familyOf(path.endpoint.address) === 6 && !tunnel.legacy) {
      this.renumbering = { from: path, retry: new Backoff(RECOVERY.renumberRetry) };
      const message = `An IPv6 address of this host is deprecated; finding ${tunnel.interface} a new path`;
      agenda.add({ type: 'log', level: 'info', message });
    }

    if (!mayCall) return;
    const { renumbering } = this;
    if (renumbering?.from === path && renumbering.retry.failures < RENUMBER_TRIES)
      agenda.start('move-path', renumbering.retry.readyAt);
    if (this.peerAddresses === undefined || this.isLanRuledOut || path.kind === 'lan' || !mayMoveToLan(tunnel)) return;
    if (agenda.start('find-lan', this.lanRetry.readyAt)) this.hasMovedDuringSearch = false;
  }

  private followUplinks(event: TunnelEvent, agenda: Agenda, mayCall: boolean): void {
    const { path, legacy } = this.tunnel;
    const { uplinkRetry: retry } = this;
    if (event.type === 'host-moved') {
      this.settledPath = undefined;
      retry.reset();
    } else if (event.type === 'find-uplink' && event.result === 'best') retry.reset();
    else if (event.type === 'find-uplink') {
      this.settledPath = undefined;
      // All tunnels ask at the same moments, so that one test of a link serves them all.
      const nextPoll = (Math.floor(agenda.now / RECOVERY.uplinkPollMs) + 1) * RECOVERY.uplinkPollMs;
      if (event.result === 'none-works') {
        retry.reset();
        retry.readyAt = nextPoll;
      } else retry.fail(agenda.now);
    }
    // A port that was taken from tailscaled leads only to its own path.
    const mayMove = mayCall && !legacy && path.kind !== 'takeover';
    if (mayMove && this.settledPath !== path && agenda.start('find-uplink', retry.readyAt)) this.settledPath = path;
  }

  private searchAfresh(): void {
    this.lanRetry.reset();
    this.isLanRuledOut = false;
    this.hasMovedDuringSearch = true;
  }
}
