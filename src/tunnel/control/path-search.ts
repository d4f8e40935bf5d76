import { familyOf } from '../../common/address.ts';
import { Backoff } from '../../common/backoff.ts';
import { RECOVERY } from '../../common/durations.ts';
import { mayMoveToLan, type Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { TunnelEvent } from './events.ts';

/** If these all fail, the tunnel recovers in the usual way once the deprecated address has gone. */
const RENUMBER_TRIES = 5;

/** Decides when a tunnel that works should look for a better path: on the LAN, or from an address that will last. */
export class PathSearch {
  private readonly lanRetry = new Backoff(RECOVERY.lanRetry);
  /** The addresses at which Tailscale may reach the peer, as text. Undefined until the tailnet has said. */
  private peerAddresses: string | undefined;
  /** The hosts' addresses show that they share no LAN, and neither has moved since the search began. */
  private isLanRuledOut = false;
  private hasMovedDuringSearch = false;
  private renumbering: { readonly from: Tunnel['path']; readonly retry: Backoff } | undefined;

  constructor(private readonly tunnel: Tunnel) {}

  handle(event: TunnelEvent, agenda: Agenda, mayCall: boolean): void {
    const { tunnel } = this;
    const { path } = tunnel;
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

  private searchAfresh(): void {
    this.lanRetry.reset();
    this.isLanRuledOut = false;
    this.hasMovedDuringSearch = true;
  }
}
