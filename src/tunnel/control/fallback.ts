import { Backoff } from '../../common/backoff.ts';
import { FALLBACK } from '../../common/durations.ts';
import type { TestReport, TestResult } from '../../protocol/messages.ts';
import type { Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { Reason, TunnelEvent } from './events.ts';
import type { Liveness } from './liveness.ts';

/** A busy tunnel can drop the test's own packets, so it falls back only after three tests in a row fail. */
const BUSY_TESTS = 3;
/** A tunnel is busy if it receives more during a test than a sender that gets no answers would go on sending. */
const BUSY_BYTES = 20_000;

const ACLS_NOT_READ = 'its ACLs have not been read yet';
const LEASE_LAPSED = 'tailscaled does not answer';
const TEST_FAILED: Reason = { code: 'test-failed', text: 'a test connection through it got no answer' };

/**
 * Decides whether a transparent tunnel may carry traffic. It may once a test connection has crossed it, and only until
 * anything gives cause for doubt. After that it takes a new test.
 */
export class Fallback {
  /** Why the traffic stays on Tailscale. */
  fault: Reason | undefined = { code: 'untested', text: 'it has not been tested yet' };
  /** What the peer said of itself in the last test. */
  peerReport: TestReport = { ports: [] };
  private acls: { readonly validUntil: number; readonly fault?: string } = { validUntil: 0, fault: ACLS_NOT_READ };
  private readonly retest = new Backoff(FALLBACK.retest);
  private readonly holdDown = new Backoff(FALLBACK.holdDown);
  private establishedAt: number | undefined;
  private carryingSince: number | undefined;
  private ownTest = { beganAt: 0, receivedBefore: 0 };
  private busyFailures = 0;
  private mustTestNow = false;
  /** This host's test got no answer, and counts as failed at this time unless a test of the peer's passes first. */
  private failsAt: number | undefined;
  private anyTestEndedAt = 0;
  private peerTestPassedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly tunnel: Tunnel,
    private readonly liveness: Liveness,
  ) {}

  /** The peer may test a tunnel, and its ACLs may be read, before it is established. */
  note(event: TunnelEvent, agenda: Agenda): void {
    const { name } = this.tunnel.peer;
    if (event.type === 'acls') this.acls = event;
    else if (event.type === 'test') this.afterOwnTest(event.result ?? 'unanswered', agenda);
    else if (event.type === 'peer-test-ended') this.afterPeerTest(event.report, agenda);
    else if (event.type === 'peer-test-began') {
      this.anyTestEndedAt = agenda.now;
      this.retest.skipPause();
    } else if (event.type === 'peer-fell-back')
      this.fault = { code: 'peer-fell-back', text: `${name} has moved its own traffic there` };
    else if (event.type === 'peer-daemon' && event.isAway)
      this.fault = { code: 'peer-daemon-gone', text: `the daemon on ${name} has gone` };
    // Peers learn of this only in a test. Falling back stops their routed traffic at once, and brings a test.
    else if (event.type === 'routes-changed')
      this.fault = { code: 'routes-changed', text: 'this host has changed whether it carries routes' };
  }

  /** `pathFault` is set while WireGuard itself cannot carry anything. */
  review(pathFault: Reason | undefined, agenda: Agenda): void {
    const { now } = agenda;
    this.establishedAt ??= now;
    if (this.failsAt !== undefined && agenda.isDue(this.failsAt, "a test of the peer's")) this.failTest(now);
    const obstacle = this.aclFault(agenda) ?? pathFault;
    if (obstacle) this.fault = obstacle;

    if (!this.fault) this.carryingSince ??= now;
    else if (this.carryingSince !== undefined) {
      if (now - this.carryingSince > FALLBACK.stableAfterMs) this.holdDown.reset();
      this.holdDown.fail(now);
      this.retest.reset();
      this.carryingSince = undefined;
      agenda.add({ type: 'fell-back', tellsPeer: this.fault.code !== 'peer-fell-back' });
    }

    if (obstacle || this.failsAt !== undefined || !agenda.start('test', this.nextTestAt(now))) return;
    this.ownTest = { beganAt: now, receivedBefore: this.liveness.received };
    this.mustTestNow = false;
  }

  private aclFault(agenda: Agenda): Reason | undefined {
    const { fault, validUntil } = this.acls;
    const text = fault ?? (agenda.isDue(validUntil, 'the lease') ? LEASE_LAPSED : undefined);
    return text === undefined ? undefined : { code: 'acls-not-in-force', text };
  }

  /** A tunnel that carries is tested only while there is traffic, so that an idle one stays idle. */
  private nextTestAt(now: number): number {
    if (this.fault) return Math.max(this.holdDown.readyAt, this.retest.readyAt);
    const hasTraffic = this.liveness.trafficAt > this.anyTestEndedAt + FALLBACK.testShowsForMs;
    return this.mustTestNow || hasTraffic ? now : Number.POSITIVE_INFINITY;
  }

  private afterOwnTest(result: TestResult, agenda: Agenda): void {
    const { now } = agenda;
    const { beganAt, receivedBefore } = this.ownTest;
    this.anyTestEndedAt = now;
    const wasBusy = !this.fault && this.liveness.received - receivedBefore > BUSY_BYTES;
    this.mustTestNow = result === 'unanswered' && wasBusy && ++this.busyFailures < BUSY_TESTS;
    if (this.mustTestNow) return;
    this.busyFailures = 0;
    if (result === 'declined') this.failTest(now);
    else if (result !== 'unanswered') {
      // A test that began before the fallback does not end its hold-down.
      if (now >= this.holdDown.readyAt) this.passTest(result, agenda);
    }
    // The hosts' firewalls may let only one of them call. That one's test proves both directions.
    else if (this.peerTestPassedAt <= beganAt - FALLBACK.testShowsForMs)
      this.failsAt = beganAt + FALLBACK.testTimeoutMs;
    else this.retest.fail(now);
  }

  private afterPeerTest(report: TestReport | undefined, agenda: Agenda): void {
    if (report) {
      this.peerTestPassedAt = agenda.now;
      this.failsAt = undefined;
      // The peer is about to use the tunnel, and both hosts must take the same way, so this ends a hold-down early.
      this.passTest(report, agenda);
    }
    // A test by version 2.0.0 postpones this host's own without proving that the tunnel works.
    else this.mustTestNow ||= agenda.now - this.ownTest.beganAt > FALLBACK.testShowsForMs;
  }

  private passTest(report: TestReport, agenda: Agenda): void {
    if (JSON.stringify(report) !== JSON.stringify(this.peerReport)) agenda.add({ type: 'reroute' });
    this.peerReport = report;
    this.fault = undefined;
    this.holdDown.skipPause();
  }

  private failTest(now: number): void {
    this.fault = TEST_FAILED;
    this.failsAt = undefined;
    const isNew = now - (this.establishedAt ?? now) < FALLBACK.firstTests.forMs;
    if (isNew) this.retest.readyAt = now + FALLBACK.firstTests.everyMs;
    else this.retest.fail(now);
  }
}
