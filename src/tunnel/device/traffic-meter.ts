import { FAMILIES } from '../../common/address.ts';
import { coalesce, now } from '../../common/async.ts';
import { MEASURING } from '../../common/durations.ts';
import type { HostSnapshot } from '../../routing/model.ts';
import type { FeaturePlan } from '../../routing/plan.ts';
import { counterSet, DIRECTIONS, type Direction, trafficRules } from '../../routing/traffic-counters.ts';
import { type OwnerLookup, readOwners } from '../../tailnet/owners.ts';
import type { Controllers } from '../control/controllers.ts';
import type { Platform } from '../platform.ts';
import type { Registry } from '../state/registry.ts';

/** Bytes to and from one peer and the networks behind it. They only grow. */
export interface PeerTraffic extends Readonly<Record<Direction, number>> {
  /** One of the peer's own tailnet addresses. */
  readonly address: string;
}

export interface TrafficReading {
  readonly at: number;
  readonly byNode: ReadonlyMap<string, PeerTraffic>;
  /** The number of counters that had to be read. */
  readonly size: number;
}

/** Counts each peer's traffic, by whichever path it goes, for as long as `on-demand` or a trial needs that. */
export class TrafficMeter {
  private readonly counters = new Map<string, ReadonlyMap<string, number>>();
  private readonly byNode = new Map<string, PeerTraffic>();
  private owners: { readonly ownerOf: OwnerLookup; readonly freshUntil: number } | undefined;
  private hasTailnetChanged = false;
  private link = '';

  constructor(
    private readonly platform: Platform,
    private readonly registry: Registry,
    private readonly controllers: Controllers,
  ) {}

  plan({ tailscaleLink }: HostSnapshot): FeaturePlan | undefined {
    this.link = tailscaleLink;
    return this.isNeeded() ? { inet: trafficRules(tailscaleLink) } : undefined;
  }

  onTailnetChange(): void {
    this.hasTailnetChanged = true;
  }

  /** All that tailscaled itself has carried. It is far cheaper than a reading. */
  tailscaleBytes(): number {
    const { rxBytes = 0, txBytes = 0 } = this.platform.queries.counters(new Set([this.link])).get(this.link) ?? {};
    return rxBytes + txBytes;
  }

  /** Misses the last bytes of a flow unless it is called within `COUNTERS_LAST_MS`. */
  readonly read = coalesce(async (): Promise<TrafficReading> => {
    const at = now();
    let size = 0;
    for (const direction of this.isNeeded() ? DIRECTIONS : [])
      for (const family of FAMILIES) size += await this.collect(counterSet(direction, family), direction);
    return { at, byNode: new Map(this.byNode), size };
  });

  async receivedFrom(nodeId: string): Promise<number> {
    return (await this.read()).byNode.get(nodeId)?.received ?? 0;
  }

  private isNeeded(): boolean {
    const { settings, tasks } = this.platform;
    const hasTunnels = this.registry.all().some((tunnel) => this.controllers.of(tunnel).needsMeter);
    return !tasks.signal.aborted && (settings()['on-demand'].length > 0 || hasTunnels);
  }

  private async lookUpOwners(): Promise<OwnerLookup> {
    if (this.owners && !(this.hasTailnetChanged && now() > this.owners.freshUntil)) return this.owners.ownerOf;
    const { api, tailnet, settings } = this.platform;
    const { leastMs, perNodeMs } = MEASURING.ownersLast;
    this.owners = undefined;
    this.hasTailnetChanged = false;
    const { ownerOf, nodeCount } = await readOwners(api, await tailnet.status(), settings()['carry-routes']);
    this.owners = { ownerOf, freshUntil: now() + Math.max(leastMs, nodeCount * perNodeMs) };
    return ownerOf;
  }

  /** Adds what the set has counted since its last reading, and gives its size. */
  private async collect(set: string, direction: Direction): Promise<number> {
    const before = this.counters.get(set);
    const current = await this.platform.netfilter.bytesByAddress(set);
    const grown = [...current].filter(([address, bytes]) => bytes !== before?.get(address));
    const ownerOf = grown.length > 0 ? await this.lookUpOwners() : undefined;
    for (const [address, bytes] of grown) {
      const owner = ownerOf?.(address);
      if (!owner) continue;
      const earlier = before?.get(address) ?? 0;
      const total = this.byNode.get(owner.id) ?? { received: 0, sent: 0 };
      // A counter that is lower than before has expired and begun again.
      const sum = total[direction] + (bytes > earlier ? bytes - earlier : bytes);
      this.byNode.set(owner.id, { ...total, address: owner.address, [direction]: sum });
    }
    this.counters.set(set, current);
    return current.size;
  }
}
