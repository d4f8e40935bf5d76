// One of the two ways between the hosts, and all that can be wrong with it.

/** A burst stands for the packets of this long, spread evenly. */
export const BURST_MS = 100;

/** A link's queue, which drops what does not fit. Two paths can share one. */
export class Bottleneck {
  private freeAt = 0;
  /** The share that the last burst lost. A single packet that comes amid that burst meets the same fate. */
  private overflow = { share: 0, until: 0 };

  constructor(
    readonly kbps: number,
    readonly queueMs = 50,
  ) {}

  admit(size: number, count: number) {
    const now = performance.now();
    const backlogMs = Math.max(0, this.freeAt - now);
    const eachMs = (8 * size) / this.kbps;
    if (count === 1 && now < this.overflow.until)
      return { count: Number(Math.random() >= this.overflow.share), queuedMs: this.queueMs };
    const fits = Math.min(count, Math.floor((this.queueMs + BURST_MS - backlogMs) / eachMs));
    if (count > 1 && fits < count) this.overflow = { share: 1 - fits / count, until: now + BURST_MS };
    this.freeAt = now + backlogMs + fits * eachMs;
    return { count: fits, queuedMs: Math.min(backlogMs, this.queueMs) };
  }
}

export interface Faults {
  loss?: number;
  extraDelayMs?: number;
  /** Larger packets vanish. */
  mtu?: number;
  bottleneck?: Bottleneck;
  /** Packets above that size draw on a token bucket that holds one second, or else `burst`. */
  policer?: { above: number; bytesPerSecond: number; burst?: number };
  /** A NAT in front of the receiver forgets the path after so long without a packet from within. */
  natForgetsMs?: number;
}

export class Path {
  /** By the name of the sending host. */
  private readonly faults = new Map<string, Faults>();
  private readonly buckets = new Map<string, { bytes: number; at: number }>();
  private readonly lastSent = new Map<string, number>();
  /** All that has been sent on it, both ways. */
  bytes = 0;

  /** Replaces the faults of what those hosts send. */
  set(faults: Faults, ...senders: { name: string }[]) {
    for (const { name } of senders) this.faults.set(name, faults);
  }

  /** How many of the packets get through, and how much later than on a sound path. */
  carry(sender: string, size: number, sent = 1) {
    const now = performance.now();
    const { loss = 0, extraDelayMs = 0, mtu = size, bottleneck, policer, natForgetsMs } = this.faults.get(sender) ?? {};
    this.bytes += size * sent;
    this.lastSent.set(sender, now);
    const isForgotten = [...this.lastSent.values()].some((at) => now - at > (natForgetsMs ?? now));
    let count = size > mtu || isForgotten ? 0 : sent - Math.floor(sent * loss + (loss && Math.random()));
    if (policer && size > policer.above) {
      const { bytes, at } = this.buckets.get(sender) ?? { bytes: Number.POSITIVE_INFINITY, at: now };
      const tokens = Math.min(
        policer.burst ?? policer.bytesPerSecond,
        bytes + (policer.bytesPerSecond * (now - at)) / 1000,
      );
      count = Math.min(count, Math.floor(tokens / size));
      this.buckets.set(sender, { bytes: tokens - count * size, at: now });
    }
    const queue = count > 0 ? bottleneck?.admit(size, count) : undefined;
    return { count: queue?.count ?? count, lateMs: extraDelayMs + (queue?.queuedMs ?? 0) };
  }
}
