import { Backoff } from '../../common/backoff.ts';
import { COUNTERS, FALLBACK, TRIALS } from '../../common/durations.ts';
import { outerSize, TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import type { Reason } from '../../protocol/notices.ts';
import type { Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { Counters } from './counters.ts';
import { Doubts } from './doubts.ts';
import { Echoes } from './echoes.ts';
import type { Proof, TunnelEvent } from './events.ts';
import { deliversAsMuch, isMuchLater, losesMore, median, percent, roundTripLoss, type Suspicion } from './harm.ts';
import { pathMtuFor, tooNarrow } from './narrow-path.ts';
import type { Figures } from './series.ts';
import type { Standing } from './standing.ts';
import { UNANSWERED } from './tcp-tests.ts';
import { type BothWays, bothWays } from './ways.ts';

/** A train is paced a little above the traffic that the tunnel is to carry, but never fast enough to disturb it. */
const TRAIN = {
  headroom: 1.2,
  repeatedAbove: 1.5,
  mostBitsPerSecond: 2_000_000,
  guessedBitsPerSecond: 800_000,
} as const;
/** How much of a train may be lost. After harm, the bar is higher. */
const ALLOWED_LOSS = { usual: 0.15, afterHarm: 0.03 } as const;
const LEG_WINDOWS = 2;

const QUEUED: Reason = { code: 'delay', text: 'the traffic piled up in a queue there, and did not on Tailscale' };

/** The time from a doubt, or from the start of a proof, until the verdict. The traffic is on Tailscale meanwhile. */
interface Inquiry {
  readonly suspicion?: Suspicion;
  /** Since when the traffic on Tailscale is being measured, if that is needed. */
  legBegan?: number;
  proof?: Proof;
}

/**
 * The leader's judgement of whether a tunnel does harm. It proves the tunnel before that gets any traffic, watches the
 * counters and echoes while it carries, and settles each doubt with a new proof and a short trial on Tailscale.
 */
export class Proofs {
  /** How many proofs have begun. */
  count = 0;
  /** The last proof that the tunnel passed, with Tailscale's round trip at that time. */
  passed: { readonly rttMs: number; readonly tailscaleRttMs: number | undefined } | undefined;
  /** Set if the last proof has shown that the punch's figure no longer holds. */
  pathMtu: number | undefined;
  /** A host's firewall stops probes, although it lets test connections through. */
  areBlocked = false;
  readonly echoes: Echoes;
  private inquiry: Inquiry | undefined;
  /** After a proof without any echo: what the test connection that followed has shown. */
  private tcpCheck: 'due' | 'passed' | undefined;
  /** Of the traffic that the tunnel is to carry, in bits a second. */
  private rates: BothWays<number>;
  private hasDoneHarm = false;
  private readonly doubts: Doubts;
  private readonly afterHarm = new Backoff(FALLBACK.afterHarm);
  private readonly afterHiddenHarm = new Backoff(FALLBACK.afterHiddenHarm);

  constructor(
    private readonly tunnel: Tunnel,
    private readonly standing: Standing,
    private readonly counters: Counters,
  ) {
    this.echoes = new Echoes(counters);
    this.doubts = new Doubts(counters, this.echoes);
    // An on-demand tunnel is made for traffic, but its first proof may begin before the rate of that is known here.
    this.rates = bothWays(() => (tunnel.lifespan === 'on-demand' ? TRAIN.guessedBitsPerSecond : 0));
  }

  get trainRates(): BothWays<number> {
    return bothWays((way) => Math.min(TRAIN.headroom * this.rates[way], TRAIN.mostBitsPerSecond));
  }

  get isInquiring(): boolean {
    return this.inquiry !== undefined;
  }

  get wantsMeter(): boolean {
    return this.inquiry?.legBegan !== undefined;
  }

  /** Something else now keeps the traffic on Tailscale, so the evidence so far is void. */
  interrupt(): void {
    this.inquiry = undefined;
    this.tcpCheck = undefined;
    this.areBlocked = false;
  }

  note(event: TunnelEvent, agenda: Agenda): void {
    if (event.type === 'echo') this.echoes.noteEcho(event.rttMs);
    else if (event.type === 'demand') this.rates = event.rates;
    else if (event.type === 'prove' && this.inquiry)
      this.afterProof(this.inquiry, event.result ?? 'unanswered', agenda);
    else if (event.type === 'test' && this.tcpCheck === 'due') {
      this.tcpCheck = typeof event.result === 'object' ? 'passed' : undefined;
      // The path may just have come back, so the probes get another chance before they count as blocked.
      if (this.tcpCheck) this.standing.retry.skipPause();
    }
  }

  /** Is called only while nothing else stands in the tunnel's way. `mayTry` is false during a benchmark. */
  review(agenda: Agenda, peerLeaseSeconds: number, mayTry: boolean): void {
    const { standing } = this;
    // Probes may only have seemed blocked, so each return tries them again.
    if (standing.fault) this.areBlocked = false;
    if (standing.carryingSince !== undefined) {
      const isUnanswered = !this.areBlocked && this.echoes.areMissing(agenda, peerLeaseSeconds);
      const suspicion = mayTry ? this.doubts.find(standing.carryingSince, agenda.now) : undefined;
      if (suspicion || isUnanswered) this.beginTrial(suspicion, agenda);
    }
    if (this.tcpCheck === 'due') agenda.start('test');
    else if (this.inquiry?.proof) this.conclude(this.inquiry, this.inquiry.proof, agenda);
    if (this.areBlocked || this.tcpCheck === 'due' || this.inquiry?.proof || !(standing.fault || this.inquiry)) return;
    if (!agenda.start('prove', this.inquiry ? agenda.now : standing.nextTestAt)) return;
    // Probes that were lost before may have been crowded out, which the traffic on Tailscale then shows as well.
    this.inquiry ??= { legBegan: standing.fault?.code === 'lossy' ? agenda.now : undefined };
    this.count++;
  }

  /** Without a suspicion, the echoes have stopped. */
  private beginTrial(suspicion: Suspicion | undefined, agenda: Agenda): void {
    const finding = suspicion ? this.describe(suspicion) : UNANSWERED.text;
    this.standing.beginTrial(`${finding}, so Tailscale is being tried`);
    this.rates = bothWays((way) => this.counters.wire[way].peakSince(agenda.now - COUNTERS.recentMs));
    const proof = this.areBlocked ? { loss: 0, rttMs: 0, lastRttMs: 0 } : undefined;
    this.inquiry = { suspicion, legBegan: suspicion && agenda.now, proof };
  }

  private afterProof(inquiry: Inquiry, proof: Proof | 'unanswered', agenda: Agenda): void {
    const wasTcpPassed = this.tcpCheck === 'passed';
    this.tcpCheck = undefined;
    this.pathMtu = undefined;
    if (proof === 'unanswered') {
      this.fail(UNANSWERED, agenda);
      this.areBlocked = wasTcpPassed;
      if (wasTcpPassed) this.standing.pass(agenda.now);
      else this.tcpCheck = 'due';
    } else if (proof.largest !== undefined) {
      this.pathMtu = pathMtuFor(this.tunnel, proof.largest);
      this.fail(tooNarrow(this.tunnel, this.pathMtu), agenda);
    } else {
      const needed = outerSize(TAILSCALE_MTU, this.tunnel.path.endpoint);
      if (proof.loss < 1 && this.tunnel.path.mtu < needed) this.pathMtu = needed;
      inquiry.proof = proof;
      if (proof.loss <= this.allowedLoss) return;
      // The real traffic may be crowding the train out, on a link that both paths share.
      inquiry.legBegan ??= agenda.now;
      if (this.standing.fault) this.standing.fail(lostProbes(proof), agenda);
    }
  }

  private conclude(inquiry: Inquiry, proof: Proof, agenda: Agenda): void {
    const { suspicion, legBegan } = inquiry;
    const { now } = agenda;
    const { counters, standing } = this;
    const leg = legBegan === undefined ? undefined : counters.leg(legBegan, LEG_WINDOWS);
    if (legBegan !== undefined && !leg && !agenda.isDue(legBegan + TRIALS.longestLegMs, 'the end of a trial')) return;
    const harm = suspicion && leg && this.findHarm(suspicion, leg[suspicion.way], proof);
    const crowding = legBegan === undefined ? 0 : roundTripLoss(counters.meter, legBegan);
    const isTrainLost = leg !== undefined && proof.loss > this.allowedLoss + 1.5 * crowding;
    const shown = isTrainLost
      ? lostProbes(proof)
      : this.findDelay(this.hasDoneHarm || harm ? proof.lastRttMs : proof.rttMs);
    const tried = this.trainRates;
    const keepsRates = suspicion !== undefined || this.hasDoneHarm;
    if (leg) this.rates = bothWays((way) => Math.max(leg[way].offered, keepsRates ? this.rates[way] : 0));

    const reason = harm ?? shown;
    if (reason) {
      this.fail(reason, agenda);
      if (harm) this.holdDownAfterHarm(shown ? this.afterHarm : this.afterHiddenHarm, now);
      return;
    }
    // Loss may have slowed the sender so much that a train at its rate was too short to show any.
    if (suspicion && this.trainRates[suspicion.way] > TRAIN.repeatedAbove * tried[suspicion.way]) {
      inquiry.proof = undefined;
      return;
    }
    if (suspicion) this.doubts.excuse(suspicion, now);
    this.inquiry = undefined;
    this.hasDoneHarm = false;
    this.rates = bothWays(() => 0);
    this.passed = { rttMs: proof.rttMs, tailscaleRttMs: median(counters.tailscaleTrips) };
    this.echoes.restart(proof.rttMs, now);
    standing.pass(now);
  }

  /** Sets what the real traffic met in the tunnel against what it has just met on Tailscale. */
  private findHarm(suspicion: Suspicion, onTailscale: Figures, proof: Proof): Reason | undefined {
    if (!deliversAsMuch(suspicion, onTailscale)) return undefined;
    if (!losesMore(suspicion, onTailscale, proof.loss)) return this.findDelay(suspicion.rttMs);
    const arrivedLate = suspicion.shortfall - this.counters.wire[suspicion.way].shortfall;
    if (arrivedLate > suspicion.lostBytes / 2) return QUEUED;
    return { code: 'lossy', text: `${this.describe(suspicion)}, against ${percent(onTailscale.loss)} on Tailscale` };
  }

  private findDelay(rttMs: number): Reason | undefined {
    const tailscaleRttMs = median(this.counters.tailscaleTrips) ?? Number.POSITIVE_INFINITY;
    if (!isMuchLater(rttMs, tailscaleRttMs)) return undefined;
    const text = `its round trip was ${Math.round(rttMs)} ms, against ${Math.round(tailscaleRttMs)} ms on Tailscale`;
    return { code: 'delay', text };
  }

  private holdDownAfterHarm(pause: Backoff, now: number): void {
    if (now - this.standing.passedAt > FALLBACK.harmForgottenMs) pause.reset();
    this.standing.holdDown.readyAt = now + pause.fail(now);
    this.hasDoneHarm = true;
  }

  private get allowedLoss(): number {
    return this.hasDoneHarm ? ALLOWED_LOSS.afterHarm : ALLOWED_LOSS.usual;
  }

  private fail(reason: Reason, agenda: Agenda): void {
    this.inquiry = undefined;
    this.standing.fail(reason, agenda);
    this.standing.retry.fail(agenda.now);
  }

  private describe({ loss, way, rttMs }: Suspicion): string {
    if (loss === 0) return `its round trip has grown to ${Math.round(rttMs)} ms`;
    return `it lost ${percent(loss)} of the traffic ${way === 'out' ? 'to' : 'from'} ${this.tunnel.peer.name}`;
  }
}

function lostProbes({ loss }: Proof): Reason {
  return { code: 'lossy', text: `it lost ${percent(loss)} of a train of full-size probes` };
}
