// All that goes into a tunnel's controller, and all that comes out.

import type { WirescaleError } from '../../common/errors.ts';
import type { TestReport, TestResult } from '../../protocol/messages.ts';
import type { Peer } from '../../tailnet/identity.ts';
import type { TeardownCause } from '../state/states.ts';

/** Why the traffic goes the way that it does. The text completes a sentence about the tunnel. */
export interface Reason {
  readonly code:
    | 'starting'
    | 'closing'
    | 'wireguard-hung'
    | 'path-dead'
    | 'repair-failed'
    | 'acls-not-in-force'
    | 'untested'
    | 'test-failed'
    | 'peer-fell-back'
    | 'peer-daemon-gone'
    | 'routes-changed'
    | 'measuring'
    | 'requested'
    | 'on-demand';
  readonly text: string;
}

/** One reading of a tunnel's counters, which only grow. */
export interface Sample {
  /** Anything authentic from the peer, and anything sent to it. Their units do not matter. */
  readonly heard: number;
  readonly sent: number;
  /** Bytes of traffic, as opposed to heartbeats. */
  readonly dataIn: number;
  readonly dataOut: number;
  /** Whether handshakes add to `dataIn` and `dataOut` as well. */
  readonly countsHandshakes: boolean;
}

/** The work that a controller can ask for, with what each gives. A tunnel runs one task of each kind at a time. */
export interface TaskResults {
  /** `deleted`: someone removed the link. `crashed`: it went with its wireguard-go. `hung`: that does not answer. */
  'read-counters': Sample | 'deleted' | 'crashed' | 'hung';
  /** Checks the path with the peer, and repairs it if it is dead. The findings arrive as `path-checked`. */
  'check-path': unknown;
  /** Finds a new path even though the present one works. */
  'move-path': unknown;
  /** False if the hosts' addresses show that they share no LAN. */
  'find-lan': boolean;
  'renew-key': unknown;
  /** The Unix time of the last handshake. */
  'read-handshake': number | undefined;
  'switch-key': unknown;
  /** A test connection through a transparent tunnel. */
  test: TestResult;
  /** False if root on either host wants to keep the tunnel. */
  'release-idle': boolean;
}
export type Task = keyof TaskResults;

/** A task has ended, with a result or an error. */
export type TaskEvent = {
  [T in Task]: { readonly type: T; readonly result?: TaskResults[T]; readonly error?: WirescaleError };
}[Task];

export type TunnelEvent =
  | TaskEvent
  /** The deadline has come, or the tunnel's record has changed. */
  | { readonly type: 'review' }
  /** This host's addresses or default routes have changed, or it has woken from suspend. */
  | { readonly type: 'host-moved' }
  | { readonly type: 'address-deprecated' }
  /** What the tailnet says of the peer now. */
  | { readonly type: 'peer-described'; readonly node: Peer | undefined }
  /** The peer has hung up its control connection, or has one again. */
  | { readonly type: 'peer-daemon'; readonly isAway: boolean }
  /** The two daemons have begun or ended a check, repair, key renewal or LAN search, whichever of them led it. */
  | { readonly type: 'maintenance'; readonly isUnderWay: boolean }
  | { readonly type: 'path-checked'; readonly works: boolean }
  /** Whether the host's internet traffic is blocked for as long as this tunnel does not work. */
  | { readonly type: 'kill-switch'; readonly isOn: boolean }
  /** Until when the kernel enforces the peer's current ACLs, or why it does not. */
  | { readonly type: 'acls'; readonly validUntil: number; readonly fault?: string }
  | { readonly type: 'routes-changed' }
  | { readonly type: 'peer-fell-back' }
  | { readonly type: 'peer-test-began' }
  /** Without a report, the peer's test has proved nothing. */
  | { readonly type: 'peer-test-ended'; readonly report: TestReport | undefined }
  /** A measurement sends a transparent tunnel's traffic by Tailscale, or lets it return. */
  | { readonly type: 'divert'; readonly isDiverted: boolean }
  /** All the bytes exchanged with the peer so far, and how long they may stay the same before the tunnel is idle. */
  | { readonly type: 'usage'; readonly bytes: number; readonly idleAfterMs: number }
  | { readonly type: 'comparison-failed'; readonly wasBusy: boolean }
  | { readonly type: 'comparison-won'; readonly verdict: string }
  | { readonly type: 'kept-by-peer' };

export type Action =
  | { readonly type: 'start'; readonly task: Task }
  | { readonly type: 'send-heartbeat' }
  /** The host's rules must follow the controller's answer, or the peer's latest report. */
  | { readonly type: 'reroute' }
  /** A transparent tunnel has stopped carrying because of a fault. */
  | { readonly type: 'fell-back'; readonly tellsPeer: boolean }
  | { readonly type: 'tear-down'; readonly cause: TeardownCause }
  | { readonly type: 'log'; readonly level: 'info' | 'warn'; readonly message: string };
