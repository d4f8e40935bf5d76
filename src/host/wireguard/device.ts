import type { Cidr, Endpoint } from '../../common/address.ts';
import type { Key } from '../../common/keys.ts';

export type BackendName = 'kernel' | 'userspace';

/** A change to a device and one of its peers. What it leaves out stays as it is. */
export interface DeviceChange {
  readonly privateKey?: Key;
  readonly listenPort?: number;
  readonly fwMark?: number;
  readonly peer?: {
    readonly publicKey: Key;
    readonly presharedKey?: Key;
    readonly endpoint?: Endpoint;
    readonly addAllowedIps?: readonly Cidr[];
    /** Removes the peer's present allowed IPs before adding any. */
    readonly replacesAllowedIps?: boolean;
    /** Removes the peer, with all its networks. */
    readonly isRemoved?: boolean;
    /** Seconds; 0 is off. */
    readonly keepalive?: number;
  };
}

export interface DeviceState {
  /** Costs a curve multiplication with wireguard-go, so it is worked out only on request. */
  publicKey(): Key | undefined;
  readonly listenPort: number;
  /** If the device lacks the peer, the fields below are empty. */
  readonly hasPeer: boolean;
  readonly presharedKey: Key | undefined;
  readonly endpoint: Endpoint | undefined;
  /** Unix time in milliseconds; 0 before the first. */
  readonly lastHandshake: number;
  readonly rxBytes: number;
  readonly txBytes: number;
}

export interface Backend {
  readonly name: BackendName;
  /** Makes the link, down and in our group. */
  create(device: string): Promise<void>;
  /** Brings the link up. Once this resolves, setting a listen port binds it at once. */
  start(device: string, mtu: number): Promise<void>;
  change(device: string, change: DeviceChange): Promise<void>;
  /** Sets the persistent keepalive to one value after another, in one request. */
  cycleKeepalive(device: string, publicKey: Key, values: readonly number[]): Promise<void>;
  /** Undefined if the device is gone. */
  read(device: string, peer?: Key): Promise<DeviceState | undefined>;
}
