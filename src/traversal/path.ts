import type { Endpoint } from '../common/address.ts';
import type { PathKind } from '../protocol/messages.ts';

/** A direct path to a peer: our UDP port and the peer's endpoint. */
export interface PathInfo {
  readonly port: number;
  readonly endpoint: Endpoint;
  readonly kind: PathKind;
  /** The path's MTU for the encrypted packets, which is more than the tunnel's own. */
  readonly mtu: number;
  /** The port must stay the same through a recovery. */
  readonly isFixed: boolean;
  /** The router has mapped the port for us, and must be asked again from time to time. */
  readonly isMapped: boolean;
  /** The entry of `uplinks` in daemon.ini that it was found by. */
  readonly uplink?: string;
}

/** A path that has just been found. A socket of ours, or tailscaled, is still bound to its port. */
export interface Path extends PathInfo {
  /** Frees the port, and has WireGuard bind it. */
  handOver(bind: () => Promise<void>): Promise<void>;
  /** Frees the socket, its timer and its port mapping. It is safe to call after `handOver`, and more than once. */
  release(): Promise<void>;
}
