import { Backoff } from '../../common/backoff.ts';
import { FALLBACK } from '../../common/durations.ts';
import type { Reason } from '../../protocol/notices.ts';
import type { Agenda } from './agenda.ts';

const UNTESTED: Reason = { code: 'untested', text: 'it has not been tested yet' };

/** Whether a transparent tunnel has the traffic. The parts of the controller that weigh evidence all act on this. */
export class Standing {
  /** Why the traffic stays on Tailscale until the tunnel has been proved again. */
  fault: Reason | undefined = UNTESTED;
  /** Why it is on Tailscale for a few seconds, with nothing yet proved against the tunnel. */
  trial: Reason | undefined;
  /** Undefined while the traffic is on Tailscale. */
  carryingSince: number | undefined;
  /** Something keeps the traffic on Tailscale that no test can overrule. */
  isObstructed = false;
  /** When it last passed after a fault. */
  passedAt = 0;
  readonly retry = new Backoff(FALLBACK.retry);
  readonly holdDown = new Backoff(FALLBACK.holdDown);

  get nextTestAt(): number {
    return Math.max(this.holdDown.readyAt, this.retry.readyAt);
  }

  pass(now: number): void {
    if (this.isObstructed) return;
    if (this.fault) this.passedAt = now;
    this.fault = undefined;
    this.endTrial(now);
  }

  fail(reason: Reason, agenda: Agenda): void {
    if (!this.fault) {
      if (agenda.now - this.passedAt > FALLBACK.stableAfterMs) this.holdDown.reset();
      this.holdDown.fail(agenda.now);
      this.retry.reset();
      agenda.add({ type: 'fell-back' });
    }
    this.fault = reason;
    this.trial = undefined;
    this.carryingSince = undefined;
  }

  beginTrial(text: string): void {
    this.trial = { code: 'trial', text };
    this.carryingSince = undefined;
  }

  /** The tunnel has the traffic, and only evidence from now on counts. */
  beginAnew(now: number): void {
    this.trial = undefined;
    this.carryingSince = now;
  }

  endTrial(now: number): void {
    this.trial = undefined;
    if (!this.fault) this.carryingSince ??= now;
  }
}
