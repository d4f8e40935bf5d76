// Moves a working tunnel onto the LAN. Both ends keep their ports, so packets arrive by either path meanwhile.

import { contains, type Endpoint, formatEndpoint, isPrivate, sameEndpoint } from '../../common/address.ts';
import { now, sleep } from '../../common/async.ts';
import { PATH_CHECK } from '../../common/durations.ts';
import type { LocalAddress } from '../../host/queries.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { probeLan } from '../../traversal/lan.ts';
import { type Devices, mtuFor } from '../device/devices.ts';
import { recordPath } from '../lifecycle/steps.ts';
import type { Services } from '../services.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { awaitBothListening } from './establish.ts';
import type { Side } from './key-proof.ts';

/** The peer has an address in one of this host's private networks, or both are behind the same public address. */
export function mayShareLan({ self, peer }: Pair, local: readonly LocalAddress[]): boolean {
  const lans = local.filter(({ exposed, address }) => exposed && isPrivate(address));
  const isNear = (address: string): boolean =>
    isPrivate(address)
      ? lans.some((own) => own.address !== address && contains(own.network, address))
      : self.endpoints.some((own) => own.address === address);
  return lans.length > 0 && peer.endpoints.some(({ address }) => isNear(address));
}

/** Both hosts run this at once. Resolves to false if they share no LAN, and then nothing has changed. */
export async function moveToLan(services: Services, tunnel: Tunnel, side: Side): Promise<boolean> {
  const { network, devices } = services;
  const { channel, report } = side;
  const lan = await probeLan(network, { ...side, fwMark: tunnel.settings.FwMark, uplink: tunnel.path.uplink });
  if (!lan) return false;
  channel.send({ type: 'port', port: tunnel.path.port });
  const endpoint = { address: lan.address, port: (await channel.expect('port')).port };
  if (await settleOn(devices, tunnel, endpoint, channel.signal)) {
    await recordPath(services, tunnel, { ...tunnel.path, endpoint, kind: 'lan', mtu: lan.mtu });
    await devices.setMtu(tunnel, mtuFor(tunnel));
    report.step(`${tunnel.interface} has moved onto the LAN, to ${formatEndpoint(endpoint)}`);
  }
  await awaitBothListening(services, channel, tunnel);
  return true;
}

/**
 * Sets the endpoint until it stays. WireGuard answers to wherever the last packet came from, so each packet that is still
 * on the old path sets the old endpoint again.
 */
async function settleOn(devices: Devices, tunnel: Tunnel, endpoint: Endpoint, signal: AbortSignal): Promise<boolean> {
  const { everyMs, steadyForMs, withinMs } = PATH_CHECK.lanSettling;
  const deadline = now() + withinMs;
  for (let aimedAt = now(); now() - aimedAt < steadyForMs; await sleep(everyMs, signal)) {
    const current = (await devices.read(tunnel))?.endpoint;
    if (current && sameEndpoint(current, endpoint)) continue;
    if (now() > deadline) return false;
    await devices.changePeer(tunnel, { endpoint });
    await devices.sendKeepalive(tunnel);
    aimedAt = now();
  }
  return true;
}
