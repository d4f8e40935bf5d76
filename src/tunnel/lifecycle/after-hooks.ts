// A PostUp hook can do anything to the tunnel, and WireGuard may not show it until its next handshake.

import { pollUntil, sleep } from '../../common/async.ts';
import { HANDSHAKE, WIREGUARD } from '../../common/durations.ts';
import type { WirescaleError } from '../../common/errors.ts';
import { publicKeyOf } from '../../common/keys.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Devices } from '../device/devices.ts';
import type { Tunnel } from '../state/tunnel.ts';

/** Throws if the device is no longer the one that both hosts agreed on. */
export async function checkDeviceAfterHooks(devices: Devices, tunnel: Tunnel): Promise<void> {
  const device = await devices.read(tunnel);
  const fault = (what: string, hint: string): WirescaleError =>
    shareableError('hook-failed', `A PostUp hook ${what} of ${tunnel.interface}.`, hint);
  if (!device) throw fault('deleted the link', 'Remove that line from the peer file.');
  if (device.publicKey() !== publicKeyOf(tunnel.keys.private)) {
    throw fault(
      'replaced the private key',
      'The hosts exchange public keys before any hook runs. Set PrivateKey in the peer file instead, or have one generated.',
    );
  }
  if (!device.hasPeer)
    throw fault('removed the peer', 'Use "wg set" or "wg addconf" there, not "wg setconf" or "wg syncconf".');
}

/** Drops the session, and resolves to whether a new handshake got through in time. */
export async function forceHandshake(
  devices: Devices,
  tunnel: Tunnel,
  signal: AbortSignal,
  timeoutMs = HANDSHAKE.timeoutMs,
): Promise<boolean> {
  await sleep(WIREGUARD.betweenHandshakesMs, signal);
  const before = (await devices.read(tunnel))?.lastHandshake ?? 0;
  await devices.forgetSession(tunnel);
  await devices.sendKeepalive(tunnel);
  return pollUntil(async () => ((await devices.read(tunnel))?.lastHandshake ?? 0) > before, timeoutMs, signal);
}

export function brokenByHooks({ interface: name }: Tunnel): WirescaleError {
  return shareableError(
    'hook-failed',
    `${name} worked until the PostUp hooks ran, and now has no handshake.`,
    "On either host, look for a hook that changes WireGuard's port, endpoint or preshared key, or that blocks its UDP packets.",
  );
}
