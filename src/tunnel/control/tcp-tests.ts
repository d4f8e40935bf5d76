import { TCP_TESTS } from '../../common/durations.ts';
import type { TestResult } from '../../protocol/messages.ts';
import type { Reason } from '../../protocol/notices.ts';
import type { Agenda } from './agenda.ts';
import type { TunnelEvent } from './events.ts';
import type { Liveness } from './liveness.ts';
import type { Standing } from './standing.ts';

/** A busy tunnel can drop the test's own packets, so it falls back only after three tests in a row fail. */
const BUSY_TESTS = 3;
/** A tunnel is busy if it receives more during a test than a sender that gets no answers would go on sending. */
export const BUSY_BYTES = 20_000;

export const UNANSWERED: Reason = { code: 'unanswered', text: 'test packets through it got no answer' };

/**
 * Where probes cannot be used, a test connection is the proof, and is repeated for as long as there is traffic. It shows
 * that packets cross the splice both ways, and a full-size one from this host, but neither loss nor delay.
 */
export class TcpTests {
  private firstTestAt: number | undefined;
  private ownTest = { beganAt: 0, receivedBefore: 0 };
  private busyFailures = 0;
  private mustTestNow = false;
  /** This host's test got no answer, and counts as failed at this time unless a test of the peer's passes first. */
  private failsAt: number | undefined;
  private anyTestEndedAt = 0;
  private peerTestPassedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly standing: Standing,
    private readonly liveness: Liveness,
  ) {}

  note(event: TunnelEvent, agenda: Agenda): void {
    if (event.type === 'test') this.afterOwnTest(event.result ?? 'unanswered', agenda);
    else if (event.type === 'peer-test-ended') this.afterPeerTest(event.report !== undefined, agenda.now);
    else if (event.type === 'peer-test-began') {
      this.anyTestEndedAt = agenda.now;
      this.standing.retry.skipPause();
    }
  }

  review(agenda: Agenda): void {
    const { now } = agenda;
    if (this.failsAt !== undefined && agenda.isDue(this.failsAt, "a test of the peer's")) this.fail(agenda);
    if (this.failsAt !== undefined || this.standing.trial || !agenda.start('test', this.nextTestAt(now))) return;
    this.firstTestAt ??= now;
    this.ownTest = { beganAt: now, receivedBefore: this.liveness.received };
    this.mustTestNow = false;
  }

  /** The peer has been kept on Tailscale, and returns when a test passes. */
  testNow(): void {
    this.mustTestNow = true;
  }

  /** A tunnel that carries is tested only while there is traffic, so that an idle one stays idle. */
  private nextTestAt(now: number): number {
    if (this.standing.fault) return this.standing.nextTestAt;
    const hasTraffic = this.liveness.trafficAt > this.anyTestEndedAt + TCP_TESTS.showsForMs;
    return this.mustTestNow || hasTraffic ? now : Number.POSITIVE_INFINITY;
  }

  private afterOwnTest(result: TestResult, agenda: Agenda): void {
    const { now } = agenda;
    const { standing } = this;
    const { beganAt, receivedBefore } = this.ownTest;
    this.anyTestEndedAt = now;
    const wasBusy = !standing.fault && this.liveness.received - receivedBefore > BUSY_BYTES;
    this.mustTestNow = result === 'unanswered' && wasBusy && ++this.busyFailures < BUSY_TESTS;
    if (this.mustTestNow) return;
    this.busyFailures = 0;
    if (result === 'declined') this.fail(agenda);
    else if (result !== 'unanswered') {
      // A test that began before the fallback does not end its hold-down.
      if (standing.fault && now >= standing.holdDown.readyAt) standing.pass(now);
    }
    // The hosts' firewalls may let only one of them call. That one's test proves both directions.
    else if (this.peerTestPassedAt <= beganAt - TCP_TESTS.showsForMs) this.failsAt = beganAt + TCP_TESTS.timeoutMs;
    else standing.retry.fail(now);
  }

  private afterPeerTest(hasPassed: boolean, now: number): void {
    if (hasPassed) {
      this.peerTestPassedAt = now;
      this.failsAt = undefined;
      // The peer is about to use the tunnel, and both hosts must take the same way, so this ends a hold-down early.
      if (this.standing.fault) this.standing.pass(now);
    }
    // A test by version 2.0.0 postpones this host's own without proving that the tunnel works.
    else this.mustTestNow ||= now - this.ownTest.beganAt > TCP_TESTS.showsForMs;
  }

  private fail(agenda: Agenda): void {
    const { now } = agenda;
    const { standing } = this;
    const hadFault = standing.fault !== undefined;
    standing.fail(UNANSWERED, agenda);
    this.failsAt = undefined;
    if (now - (this.firstTestAt ?? now) < TCP_TESTS.first.forMs) standing.retry.readyAt = now + TCP_TESTS.first.everyMs;
    else if (hadFault) standing.retry.fail(now);
  }
}
