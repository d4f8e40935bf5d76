import { type Endpoint, familyOf, sameEndpoint } from '../common/address.ts';
import { PUNCH } from '../common/durations.ts';
import { MAX_CANDIDATES } from '../protocol/limits.ts';
import { PATH_KINDS } from '../protocol/messages.ts';
import { type Candidate, isProbeable } from './candidates.ts';
import type { Probe, ProbeCodec } from './probe.ts';
import type { Datagram } from './udp.ts';

const MAX_LEARNT = 4;
const MAX_PONGS = (MAX_CANDIDATES + MAX_LEARNT) * PUNCH.pingAtMs.length;
const NEVER = Number.POSITIVE_INFINITY;

/** One of the peer's candidates, and the index of our socket that sends to it. */
export interface Target extends Candidate {
  readonly via: number;
}

/** A path that has carried a ping and its pong. */
export interface ValidPath {
  readonly target: Target;
  readonly sequence: number;
}

export type Outgoing = Datagram & { readonly via: number };

/** One round of probing. It does no I/O: the caller says what arrived and when, and gets the packets to send. */
export class Prober {
  private readonly codec: ProbeCodec;
  private readonly targets: Target[];
  private readonly maxTargets: number;
  /** The random ports that are yet to be tried. */
  private readonly sweep: Endpoint[];
  private sweepAt = NEVER;
  private pings: { readonly at: number; readonly target: Target }[] = [];
  /** The target of each ping, by sequence number. */
  private readonly sent: Target[] = [];
  private readonly sources = new Map<number, Target>();
  private best: ValidPath | undefined;
  private decideAt = NEVER;

  constructor(codec: ProbeCodec, targets: readonly Candidate[], sweep: readonly Endpoint[] = []) {
    this.codec = codec;
    this.targets = targets.map((target) => ({ ...target, via: 0 }));
    this.maxTargets = targets.length + MAX_LEARNT;
    this.sweep = [...sweep];
  }

  get unswept(): number {
    return this.sweep.length;
  }

  start(now: number): void {
    this.pings = [];
    for (const target of this.targets) this.schedule(target, now);
    if (this.sweep.length > 0 && this.sources.size === 0) this.sweepAt = now + PUNCH.sweep.afterMs;
  }

  /** When `due` or `choice` will next have something new to say. */
  nextEvent(now: number): number {
    return Math.min(...this.pings.map(({ at }) => at), this.sweepAt, this.decideAt > now ? this.decideAt : NEVER);
  }

  due(now: number): Outgoing[] {
    const targets = new Set(this.pings.filter(({ at }) => at <= now).map(({ target }) => target));
    this.pings = this.pings.filter(({ at }) => at > now);
    if (now >= this.sweepAt) {
      for (const endpoint of this.sweep.splice(0, PUNCH.sweep.batch))
        targets.add({ ...endpoint, kind: 'punch', via: 0 });
      this.sweepAt = this.sweep.length > 0 ? now + PUNCH.sweep.everyMs : NEVER;
    }
    return [...targets].map((target) => {
      const sequence = this.sent.push(target) - 1;
      return { to: target, via: target.via, data: this.codec.encode({ kind: 'ping', sequence }) };
    });
  }

  receive({ kind, sequence }: Probe, from: Endpoint, via: number, now: number): Outgoing[] {
    // A probe from the peer has arrived, so there is no need to try more random ports.
    this.sweepAt = NEVER;
    if (kind === 'ping')
      return this.answer(sequence, { ...from, via, kind: familyOf(from.address) === 6 ? 'ipv6' : 'punch' }, now);
    const target = kind === 'pong' ? this.sent[sequence] : undefined;
    if (target && (!this.best || rank(target) < rank(this.best.target))) {
      this.best = { target, sequence };
      const waits = this.targets
        .filter((other) => rank(other) < rank(target))
        .map((better) => PUNCH.betterPathMs[better.kind === 'lan' ? 'lan' : 'other']);
      this.decideAt = Math.min(this.decideAt, now + Math.max(0, ...waits));
    }
    return [];
  }

  choice(now: number): ValidPath | undefined {
    return now >= this.decideAt ? this.best : undefined;
  }

  /** Where the peer's ping of that number came from. */
  sourceOf(sequence: number): Target | undefined {
    return this.sources.get(sequence);
  }

  private answer(sequence: number, source: Target, now: number): Outgoing[] {
    // Each ping is answered once, so a copy sent from elsewhere can neither redirect nor amplify.
    if (this.sources.has(sequence) || this.sources.size >= MAX_PONGS || !isProbeable(source.address)) return [];
    this.sources.set(sequence, source);
    const isKnown = this.targets.some((target) => sameEndpoint(target, source) && target.via === source.via);
    if (!isKnown && this.targets.length < this.maxTargets) {
      // The peer's NAT shows us another port than it showed the STUN servers, or its sweep has hit one of our sockets.
      this.targets.push(source);
      this.schedule(source, now);
    }
    return [{ to: source, via: source.via, data: this.codec.encode({ kind: 'pong', sequence }) }];
  }

  private schedule(target: Target, now: number): void {
    this.pings.push(...PUNCH.pingAtMs.map((delay) => ({ at: now + delay, target })));
  }
}

function rank({ kind, isConfigured }: Candidate): number {
  return isConfigured ? -1 : PATH_KINDS.indexOf(kind);
}
