// The two steps of a recovery: check the path, and move to a new one. Both hosts run them at the same time.

import { createAlarm, now } from '../../common/async.ts';
import type { Reporter } from '../../common/report.ts';
import type { Channel } from '../../protocol/channel.ts';
import type { Network } from '../../traversal/network.ts';
import { punch } from '../../traversal/punch.ts';
import type { Devices } from '../device/devices.ts';
import type { Lifecycle } from '../device/lifecycle.ts';
import { HANDSHAKE_TIMEOUT_MS, noHandshake } from '../device/lifecycle.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { awaitBothListening } from './establish.ts';
import type { Proven } from './key-proof.ts';

const HEARTBEAT_EVERY_MS = 40;
/** The time alone is not enough, since this process may not have run for most of it. */
const FEWEST_HEARTBEATS = 8;
/** After this many, we are waiting for a handshake, which more packets would not speed up. */
const QUICK_HEARTBEATS = 25;
const SLOW_HEARTBEAT_EVERY_MS = 250;

export interface RepairDependencies {
  readonly network: Network;
  readonly lifecycle: Pick<Lifecycle, 'move' | 'notePath' | 'usePresharedKeys' | 'agreeOnMtu'>;
  readonly devices: Pick<Devices, 'read' | 'sendKeepalive' | 'listenOn' | 'aimAt'>;
}

/**
 * Both hosts send heartbeats through the tunnel, and say whether they heard the other's within the time. An overloaded
 * peer may not have sent any by then, so silence counts only once it says that it has.
 */
export async function checkBothDirections(
  devices: Pick<Devices, 'read' | 'sendKeepalive'>,
  channel: Channel,
  tunnel: Tunnel,
  { windowMs, saysSent }: { windowMs: number; saysSent: boolean },
): Promise<boolean> {
  const received = async (): Promise<number | undefined> => (await devices.read(tunnel))?.rxBytes;
  const before = await received();
  const deadline = now() + windowMs;
  let [hasSent, peerHasSent] = [!saysSent, !saysSent];
  let ours: boolean | undefined;
  let theirs: boolean | undefined;
  async function listen(): Promise<void> {
    // Only if both have heard can this outlast the check, and then the conversation is over.
    while (theirs === undefined || (theirs && ours === undefined && !peerHasSent)) {
      const message = await channel.expect('sent', 'heard');
      if (message.type === 'sent') peerHasSent = true;
      else theirs = message.heard;
      alarm.ring();
    }
  }
  const alarm = createAlarm();
  // If this fails, so does the sleep below, with the same reason.
  listen().catch((error: unknown) => channel.fail(error));

  for (let beats = 0; ; beats++) {
    const isDue = now() >= deadline && beats >= FEWEST_HEARTBEATS;
    if (isDue && !hasSent && theirs === undefined) channel.send({ type: 'sent' });
    hasSent ||= isDue;
    if (ours === undefined) {
      const isLastReading = isDue && (peerHasSent || theirs === false);
      ours = (await received()) !== before || (isLastReading ? false : undefined);
      if (ours !== undefined) channel.send({ type: 'heard', heard: ours });
    }
    if (ours !== undefined && theirs !== undefined) return ours && theirs;
    if (theirs === undefined) await devices.sendKeepalive(tunnel);
    await alarm.sleep(beats < QUICK_HEARTBEATS ? HEARTBEAT_EVERY_MS : SLOW_HEARTBEAT_EVERY_MS, channel.signal);
  }
}

/** Punches a new path and moves the live interface onto it. Its sessions, routes and hooks are left alone. */
export async function moveToNewPath(
  { network, lifecycle, devices }: RepairDependencies,
  channel: Channel,
  tunnel: Tunnel,
  { secret, leads, report, saysSent }: Pick<Proven, 'secret' | 'saysSent'> & { leads: boolean; report: Reporter },
): Promise<void> {
  const { isFixed, port, kind } = tunnel.path;
  const fixedPort = isFixed ? port : null;
  try {
    // WireGuard lends a fixed port to the punch.
    if (fixedPort) await devices.listenOn(tunnel, 0);
    const path = await punch(network, {
      channel,
      secret,
      leads,
      fixedPort,
      fixedEndpoint: tunnel.settings.Endpoint,
      report,
    });
    // The kind stays `takeover`, so that tailscaled gets its port back when the tunnel goes.
    await lifecycle.move(tunnel, kind === 'takeover' ? { ...path, kind } : path);
  } catch (error) {
    if (fixedPort) await devices.listenOn(tunnel, fixedPort).catch(() => undefined);
    throw error;
  }
  await awaitBothListening(lifecycle, channel, tunnel);
  if (!(await checkBothDirections(devices, channel, tunnel, { windowMs: HANDSHAKE_TIMEOUT_MS, saysSent })))
    throw noHandshake(tunnel);
  network.stats.recoveries++;
}
