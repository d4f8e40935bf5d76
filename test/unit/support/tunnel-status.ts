import type { TunnelStatus } from '../../../src/tunnel/status.ts';

/** An entry of `status` for a transparent tunnel to bob that has the traffic. */
export function tunnelStatus(changes: Partial<TunnelStatus> = {}): TunnelStatus {
  return {
    ...{ interface: 'bob', peer: 'bob', peerId: 'n2', kind: 'transparent', acls: true, state: 'up' },
    ...{ reason: null, since: null, reasonCode: 'requested', explanation: 'it was asked for', unknown: null },
    outbound: { bitsPerSecond: 1_200_000, loss: 0.025 },
    inbound: { bitsPerSecond: 0, loss: null },
    ...{ pathMtu: 1500, mtu: 1280, backend: 'kernel', endpoint: '192.0.2.2:5000', path: 'punch' },
    ...{ udpReason: null, uplink: 'eth0', lastHandshake: null, rxBytes: 0, txBytes: 0 },
    ...changes,
  };
}

export const TOO_NARROW: Partial<TunnelStatus> = {
  ...{ state: 'fallback', since: new Date(0).toISOString(), reasonCode: 'narrow-path', pathMtu: 1300 },
  ...{ reason: 'the path is narrow', explanation: 'the path is narrow' },
};

/** A daemon of a released version, which may still be running after an update, sends none of these. */
export const OF_OLDER_DAEMON: Partial<TunnelStatus> = Object.fromEntries(
  ['reasonCode', 'explanation', 'outbound', 'inbound', 'unknown', 'pathMtu', 'udpReason', 'uplink'].map((field) => [
    field,
    undefined,
  ]),
);
