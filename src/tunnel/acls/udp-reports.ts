import { randomInt } from 'node:crypto';
import { MAX_FRAME_BYTES } from '../../protocol/limits.ts';
import { MAX_EPOCH } from '../../protocol/notices.ts';
import { OVERFLOW_SET, openingsOf } from '../../routing/splice/flows.ts';
import type { Opening, UdpReport } from '../../routing/splice/peers.ts';
import type { PeerPolicy } from '../../tailnet/policy.ts';
import type { Platform } from '../platform.ts';
import type { Tunnel } from '../state/tunnel.ts';

const ROOM_FOR_OPENINGS = MAX_FRAME_BYTES / 2;
const EMPTY_OPENING = '{"sources":,"destinations":,"ports":},';
/** Thousands of openings can share one long list, and the report is made anew at each reading. */
const listSizes = new WeakMap<object, number>();

/** What each peer is told of the UDP that this host's gate admits. routing/splice/flows.ts has the rules that use it. */
export class UdpReports {
  /** One of this host's sets of flows has lately been full. */
  isFull = false;
  /** `scope` stands for the addresses whose flows the rules record. */
  private epochs = new WeakMap<Tunnel, { readonly epoch: number; readonly scope: string }>();

  constructor(private readonly platform: Pick<Platform, 'netfilter' | 'log'>) {}

  async lookForOverflow(): Promise<void> {
    const { netfilter, log } = this.platform;
    const isFull = (await netfilter.bytesByAddress(OVERFLOW_SET)).size > 0;
    if (isFull && !this.isFull) log.warn('There are too many UDP flows to record, so some go by Tailscale.');
    this.isFull = isFull;
  }

  /** The rules for this policy must be loaded already. `routes` are this host's, and undefined if it carries none. */
  reportFor(tunnel: Tunnel, { pairs, networks, grants }: PeerPolicy, routes: readonly string[] | undefined): UdpReport {
    const scope = JSON.stringify([pairs.map(({ self, peer }) => [self, peer]), routes && [routes, networks]]);
    const known = this.epochs.get(tunnel);
    const epoch = known?.scope === scope ? known.epoch : randomInt(MAX_EPOCH);
    this.epochs.set(tunnel, { epoch, scope });
    return { open: thatFit(openingsOf(pairs, routes ? grants : [], 'udp')), epoch, isFull: this.isFull };
  }

  /** The record of what was sent to that peer, or to any, may have a gap. */
  endEpoch(tunnel?: Tunnel): void {
    if (tunnel) this.epochs.delete(tunnel);
    else this.epochs = new WeakMap();
  }
}

/** A flow to an opening that is left out goes by Tailscale until it is answered. */
function thatFit(openings: readonly Opening[]): Opening[] {
  let room = ROOM_FOR_OPENINGS;
  return openings.filter((opening) => {
    const size = Object.values(opening).reduce((sum, list) => sum + sizeOf(list), EMPTY_OPENING.length);
    if (size > room) return false;
    room -= size;
    return true;
  });
}

function sizeOf(list: object): number {
  const size = listSizes.get(list) ?? JSON.stringify(list).length;
  listSizes.set(list, size);
  return size;
}
