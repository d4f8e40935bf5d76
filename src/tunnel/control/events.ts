// All that goes into a tunnel's controller, and all that comes out.

import type { WirescaleError } from '../../common/errors.ts';
import type { PathName, TestReport, TestResult } from '../../protocol/messages.ts';
import type { GateReport, Notice, Reason } from '../../protocol/notices.ts';
import type { Peer } from '../../tailnet/identity.ts';
import type { TeardownCause } from '../state/states.ts';
import type { BothWays } from './ways.ts';

/** One reading of a tunnel's counters, which only grow. */
export interface Sample {
  /** The bytes of all WireGuard's messages from the peer, and to it. */
  readonly heard: number;
  readonly sent: number;
  /** Bytes of traffic, as opposed to heartbeats and probes. */
  readonly dataIn: number;
  readonly dataOut: number;
  /** Whether handshakes add to `dataIn` and `dataOut` as well. */
  readonly countsHandshakes: boolean;
}

/** The bytes that this host has sent to the peer, and received from it. */
export interface Totals {
  readonly sent: number;
  readonly received: number;
}

/** What a train of probes has shown. */
export interface Proof {
  /** The share that got no echo. */
  readonly loss: number;
  /** The shortest round trip, and that of the last echo, which includes any queue that the train has built. */
  readonly rttMs: number;
  readonly lastRttMs: number;
  /** If only smaller packets get through: the size of the largest that does. */
  readonly largest?: number;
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
  /** Tries to move to a better entry of `uplinks`, if one works. `best` means that there is none to wait for. */
  'find-uplink': 'best' | 'none-works' | 'tried';
  'renew-key': unknown;
  /** The Unix time of the last handshake. */
  'read-handshake': number | undefined;
  'switch-key': unknown;
  /** `wire` is from WireGuard's counters. `meter` counts the pair's traffic by either path, and is read only in trials. */
  'read-totals': { readonly wire: Totals; readonly meter?: Totals };
  prove: Proof | 'unanswered';
  /** Lowers a configured tunnel's MTU to what gets through, and gives that size. Undefined if it was not too high. */
  'fit-mtu': number | undefined;
  /** The sizes that got through a transparent tunnel, of those tried. Undefined if smaller probes were lost too. */
  'try-sizes': readonly number[] | undefined;
  /** A test connection through a transparent tunnel. */
  test: TestResult;
  /** False if root on either host wants to keep the tunnel. */
  'release-idle': boolean;
  'release-slower': boolean;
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
  /** The peer has hung up its control connection, or a new one is in use. */
  | { readonly type: 'peer-daemon'; readonly isAway: boolean }
  /** The two daemons have begun or ended a check, repair, key renewal or LAN search, whichever of them led it. */
  | { readonly type: 'maintenance'; readonly isUnderWay: boolean }
  | { readonly type: 'path-checked'; readonly works: boolean }
  /** Whether the host's internet traffic is blocked for as long as this tunnel does not work. */
  | { readonly type: 'kill-switch'; readonly isOn: boolean }
  /** Until when the kernel enforces the peer's current ACLs, or why it does not. */
  | { readonly type: 'acls'; readonly validUntil: number; readonly fault?: Reason; readonly gate: GateReport }
  | { readonly type: 'routes-changed' }
  /** Whether root has paused the transparent tunnels with this peer. */
  | { readonly type: 'pause'; readonly isOn: boolean }
  /** From a peer that sends no notices. */
  | { readonly type: 'peer-fell-back' }
  | Notice
  | { readonly type: 'echo'; readonly rttMs: number }
  | { readonly type: 'peer-test-began' }
  /** Without a report, the peer's test has proved nothing. */
  | { readonly type: 'peer-test-ended'; readonly report: TestReport | undefined }
  /** A benchmark is under way, and wants a transparent tunnel's traffic on that path. Without a path, it is over. */
  | { readonly type: 'measuring'; readonly path: PathName | undefined }
  /** All the bytes exchanged with the peer so far, and how long they may stay the same before the tunnel is idle. */
  | { readonly type: 'usage'; readonly bytes: number; readonly idleAfterMs: number }
  /** The rates, in bits a second, of the traffic that brought an on-demand tunnel. */
  | { readonly type: 'demand'; readonly rates: BothWays<number> };

export type Action =
  | { readonly type: 'start'; readonly task: Task }
  | { readonly type: 'send-heartbeat' }
  /** Without a size, it only opens this host's firewall to the peer's probes. */
  | { readonly type: 'probe'; readonly size?: number }
  | { readonly type: 'notify'; readonly notice: Notice }
  /** Tells a peer that takes no notices to move its traffic to Tailscale too. */
  | { readonly type: 'say-fell-back' }
  /** A trial has decided whether an on-demand tunnel is slower than Tailscale. */
  | { readonly type: 'verdict'; readonly isSlower: boolean; readonly reason: string }
  /** The host's rules must follow the controller's answer, or the peer's latest report. */
  | { readonly type: 'reroute' }
  /** A transparent tunnel has stopped carrying because of a fault. */
  | { readonly type: 'fell-back' }
  | { readonly type: 'tear-down'; readonly cause: TeardownCause }
  | { readonly type: 'log'; readonly level: 'info' | 'warn'; readonly message: string };
