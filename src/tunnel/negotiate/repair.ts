// The two steps of a recovery: check the path, and move to a new one. Both hosts run them at the same time.

import { createAlarm, now } from '../../common/async.ts';
import { HANDSHAKE, PATH_CHECK } from '../../common/durations.ts';
import { orLog } from '../../common/report.ts';
import { hasCapability } from '../../protocol/capabilities.ts';
import type { Channel } from '../../protocol/channel.ts';
import { punch } from '../../traversal/punch.ts';
import type { Devices } from '../device/devices.ts';
import { moveTunnel, noHandshake } from '../lifecycle/steps.ts';
import type { Services } from '../services.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { awaitBothListening } from './establish.ts';
import type { Side } from './key-proof.ts';

/** A check waits for this many heartbeats as well as for its window, since the daemon may not have run for most of that. */
const FEWEST_HEARTBEATS = 8;
/** After this many heartbeats, the check is waiting for a handshake, which more packets would not speed up. */
const QUICK_HEARTBEATS = 25;

/**
 * Both hosts send heartbeats through the tunnel, and say whether they heard the other's within the time. An overloaded
 * peer may not have sent any by then, so silence counts only once it says that it has.
 */
export async function checkBothDirections(
  devices: Devices,
  channel: Channel,
  tunnel: Tunnel,
  windowMs: number,
): Promise<boolean> {
  const received = async (): Promise<number | undefined> => (await devices.read(tunnel))?.rxBytes;
  const before = await received();
  const deadline = now() + windowMs;
  // A peer without the message `sent` is neither told nor waited for.
  let hasSent = !hasCapability(tunnel.theirs, 'sent');
  let peerHasSent = hasSent;
  let ours: boolean | undefined;
  let theirs: boolean | undefined;
  async function listen(): Promise<void> {
    // This loop must not take a message of the repair that follows a failed check, so it ends once the peer has said no.
    while (theirs === undefined || (theirs && ours === undefined && !peerHasSent)) {
      const message = await channel.expect('sent', 'heard');
      if (message.type === 'sent') peerHasSent = true;
      else theirs = message.heard;
      alarm.ring();
    }
  }
  const alarm = createAlarm();
  // If this fails, so does the sleep below, with the same reason.
  const listening = listen().catch((error: unknown) => channel.fail(error));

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
    const pauseMs = beats < QUICK_HEARTBEATS ? PATH_CHECK.heartbeatMs : PATH_CHECK.slowHeartbeatMs;
    await alarm.sleep(pauseMs, channel.signal).catch(async (error: unknown) => {
      // The peer hangs up as soon as it has both answers, and its own may still be unread.
      await listening;
      if (ours === undefined || theirs === undefined) throw error;
    });
  }
}

/** Punches a new path and moves the live interface onto it. Its sessions, routes and hooks are left alone. */
export async function moveToNewPath(services: Services, tunnel: Tunnel, side: Side): Promise<void> {
  const { network, controllers, devices, stats, log } = services;
  const { Endpoint: fixedEndpoint, FwMark: fwMark } = tunnel.settings;
  const uplink = controllers.of(tunnel).recovery.fault ? undefined : tunnel.path.uplink;
  const { isFixed, port, kind } = tunnel.path;
  const fixedPort = isFixed ? port : null;
  try {
    // The punch needs a fixed port for its own socket, so WireGuard moves to any free one meanwhile.
    if (fixedPort) await devices.change(tunnel, { listenPort: 0 });
    const path = await punch(network, { ...side, fixedPort, fixedEndpoint, fwMark, uplink });
    // The kind stays `takeover`, so that tailscaled gets its port back when the tunnel goes.
    await moveTunnel(services, tunnel, kind === 'takeover' ? { ...path, kind } : path);
  } catch (error) {
    if (fixedPort) await devices.change(tunnel, { listenPort: port }).catch(orLog(log, `take port ${port} again`));
    throw error;
  }
  await awaitBothListening(services, side.channel, tunnel);
  if (!(await checkBothDirections(devices, side.channel, tunnel, HANDSHAKE.timeoutMs))) throw noHandshake(tunnel);
  stats.recoveries++;
}
