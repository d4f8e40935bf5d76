import { type Endpoint, sameEndpoint } from '../common/address.ts';
import { type Candidate, isProbeable, MAX_CANDIDATES, PATH_KINDS } from './candidates.ts';
import type { ProbeCodec } from './probe.ts';
import type { Datagram } from './udp.ts';

/** When each target is pinged, counted from the start. This also bounds what a peer can make us send. */
export const PING_AT_MS = [0, 25, 75, 150, 300, 500, 750, 1000] as const;

/** How long the first answer waits for one from a better kind of path. */
const BETTER_PATH_MS = 30;
const MAX_LEARNT = 4;
const MAX_PONGS = (MAX_CANDIDATES + MAX_LEARNT) * PING_AT_MS.length;

/** A path that has carried a ping and its pong. */
export interface Proof {
  readonly target: Candidate;
  readonly sequence: number;
}

/** One round of probing. It has no socket and no clock: it is told what arrived and when, and says what to send. */
export class Prober {
  private readonly codec: ProbeCodec;
  private readonly targets: Candidate[];
  private readonly maxTargets: number;
  private readonly volleys: number[] = [];
  /** The target of each ping, by sequence number. */
  private readonly sent: Candidate[] = [];
  private readonly sources = new Map<number, Endpoint>();
  private best: Proof | undefined;
  private decideAt = Number.POSITIVE_INFINITY;

  constructor(codec: ProbeCodec, targets: readonly Candidate[]) {
    this.codec = codec;
    this.targets = [...targets];
    this.maxTargets = targets.length + MAX_LEARNT;
  }

  start(now: number): void {
    this.volleys.push(...PING_AT_MS.map((delay) => now + delay));
  }

  /** When `due` or `choice` will next have something new to say. */
  nextEvent(now: number): number {
    return Math.min(
      this.volleys[0] ?? Number.POSITIVE_INFINITY,
      this.decideAt > now ? this.decideAt : Number.POSITIVE_INFINITY,
    );
  }

  due(now: number): Datagram[] {
    const late = this.volleys.filter((time) => time <= now).length;
    this.volleys.splice(0, late);
    return late ? this.targets.map((target) => this.ping(target)) : [];
  }

  receive(packet: Buffer, from: Endpoint, now: number): Datagram[] {
    const probe = this.codec.decode(packet);
    if (!probe) return [];
    if (probe.kind === 'ping') return this.answer(probe.sequence, from);
    const target = this.sent[probe.sequence];
    if (target && (!this.best || rank(target) < rank(this.best.target))) {
      this.best = { target, sequence: probe.sequence };
      const mayImprove = this.targets.some((other) => rank(other) < rank(target));
      this.decideAt = Math.min(this.decideAt, now + (mayImprove ? BETTER_PATH_MS : 0));
    }
    return [];
  }

  choice(now: number): Proof | undefined {
    return now >= this.decideAt ? this.best : undefined;
  }

  /** Where the peer's ping of that number came from. */
  sourceOf(sequence: number): Endpoint | undefined {
    return this.sources.get(sequence);
  }

  private answer(sequence: number, from: Endpoint): Datagram[] {
    // Each ping is answered once, so a copy sent from elsewhere can neither redirect nor amplify.
    if (this.sources.has(sequence) || this.sources.size >= MAX_PONGS || !isProbeable(from.address)) return [];
    this.sources.set(sequence, from);
    const pong = { to: from, data: this.codec.encode({ kind: 'pong', sequence }) };
    if (this.targets.some((target) => sameEndpoint(target, from)) || this.targets.length >= this.maxTargets)
      return [pong];
    // The peer's NAT shows us another port than it showed the STUN servers.
    const learnt: Candidate = { ...from, kind: 'punch' };
    this.targets.push(learnt);
    return [pong, this.ping(learnt)];
  }

  private ping(target: Candidate): Datagram {
    const sequence = this.sent.push(target) - 1;
    return { to: target, data: this.codec.encode({ kind: 'ping', sequence }) };
  }
}

function rank({ kind }: Candidate): number {
  return PATH_KINDS.indexOf(kind);
}
