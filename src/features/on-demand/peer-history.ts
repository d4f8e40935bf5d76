// What has been learnt about a peer, and for how long that is true. It does no I/O, and outlives the peer's tunnels.

import { Backoff } from '../../common/backoff.ts';
import { ON_DEMAND } from '../../common/durations.ts';
import type { Reason } from '../../protocol/notices.ts';

/** Why the traffic to a peer goes the way that it does. The last four are for a peer that has no transparent tunnel. */
export type PeerReasonCode = Reason['code'] | 'quiet' | 'held' | 'unavailable' | 'no-tunnel';

interface Finding {
  readonly code: PeerReasonCode;
  readonly reason: string;
  /** The paths that it was made on. Undefined if it does not depend on them. */
  readonly paths: string | undefined;
  /** It stands until this time even if the paths change. */
  readonly holdDownUntil: number;
  readonly expiresAt: number;
}

/** Times are on the monotonic clock. `paths` is text that changes when either path to the peer does. */
export class PeerHistory {
  /** Why the traffic stays on Tailscale. */
  obstacle: Finding | undefined;
  private readonly failures = { holdDown: new Backoff(ON_DEMAND.holdDown), expiry: new Backoff(ON_DEMAND.retry) };
  private readonly verdicts = {
    holdDown: new Backoff(ON_DEMAND.holdDown),
    expiry: new Backoff(ON_DEMAND.verdictLasts),
  };
  private lastVerdictAt = Number.NEGATIVE_INFINITY;

  /** No change of path could lift the obstacle just now, so there is no need to look for one. */
  isHeldDown(now: number): boolean {
    return stands(this.obstacle, 'any other', now);
  }

  mayStart(paths: string | undefined, now: number): boolean {
    return !stands(this.obstacle, paths, now);
  }

  slowerReason(): string | undefined {
    return this.obstacle?.code === 'slower' ? this.obstacle.reason : undefined;
  }

  /** Any new tunnel shows that the peer can have one. But one that root asked for does not overturn a measurement. */
  noteTunnel(isOnDemand: boolean): void {
    for (const backoff of Object.values(this.failures)) backoff.reset();
    if (isOnDemand || !this.slowerReason()) this.obstacle = undefined;
  }

  notePathsOfObstacle(paths: string | undefined): void {
    this.obstacle &&= { ...this.obstacle, paths };
  }

  /** The peer could not be asked, or said no. */
  noteFailure(reason: string, paths: string | undefined, now: number): void {
    const { holdDown, expiry } = this.failures;
    this.obstacle = {
      code: 'no-tunnel',
      reason,
      paths,
      holdDownUntil: now + holdDown.fail(now),
      expiresAt: now + expiry.fail(now),
    };
  }

  /** A tunnel would be slower on these paths, which takes no measurement to know, or the peer wants none for now. */
  noteDeclined(
    reason: string,
    paths: string | undefined,
    now: number,
    forMs: number = ON_DEMAND.verdictLasts.firstMs,
  ): void {
    this.obstacle = {
      code: 'no-tunnel',
      reason,
      paths,
      holdDownUntil: now,
      expiresAt: now + forMs,
    };
  }

  noteSlower(reason: string, now: number): void {
    const { holdDown, expiry } = this.verdicts;
    if (now - this.lastVerdictAt > ON_DEMAND.calmAfterMs) for (const backoff of [holdDown, expiry]) backoff.reset();
    const times = { holdDownUntil: now + holdDown.fail(now), expiresAt: now + expiry.fail(now) };
    this.obstacle = { code: 'slower', reason, paths: undefined, ...times };
    this.lastVerdictAt = now;
  }
}

/** Paths that cannot be found out just now count as unchanged. */
function stands(finding: Finding | undefined, paths: string | undefined, now: number): boolean {
  if (!finding || now >= finding.expiresAt) return false;
  return now < finding.holdDownUntil || !paths || !finding.paths || paths === finding.paths;
}
