// The steps that make a tunnel on this host, in order, and those that change one that is up.

import { formatEndpoint } from '../../common/address.ts';
import { now, pollUntil } from '../../common/async.ts';
import { HANDSHAKE } from '../../common/durations.ts';
import { hostFailure, WirescaleError } from '../../common/errors.ts';
import type { Key } from '../../common/keys.ts';
import { orLog, type Progress } from '../../common/report.ts';
import { failureFor } from '../../host/reconciler.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import { checkForLoops } from '../../routing/clashes.ts';
import { TABLE } from '../../routing/numbers.ts';
import type { Peer } from '../../tailnet/identity.ts';
import type { Path, PathInfo } from '../../traversal/path.ts';
import { mtuFor } from '../device/devices.ts';
import type { Services } from '../services.ts';
import { isEstablished, isStarting } from '../state/states.ts';
import { isTransparent, pathInfoOf, routingOf, type Tunnel } from '../state/tunnel.ts';
import { checkDeviceAfterHooks } from './after-hooks.ts';
import { type HookStage, hooksOf, writeEffectiveConfig } from './effective-config.ts';

/** Makes the link, runs the PreUp hooks, and gives WireGuard its keys and the path. */
export async function makeLink(
  services: Services,
  tunnel: Tunnel,
  path: Path,
  { report, signal }: Progress,
): Promise<void> {
  const { registry, devices, network } = services;
  if (tunnel.settings.Table === TABLE.main) {
    const vital = [path.endpoint, ...(await network.stunServers())].map(({ address }) => address);
    checkForLoops(routingOf(tunnel), vital);
  }
  // The tunnel is saved before its link exists, so that a crash at any point leaves nothing unaccounted for.
  await registry.add(tunnel);
  await devices.create(tunnel);
  await runUpHooks(services, tunnel, 'PreUp', { report, signal });
  await devices.setKeys(tunnel);
  await devices.moveTo(tunnel, path);
  report.step(`Created ${tunnel.interface} on UDP port ${path.port} (${tunnel.backend} WireGuard)`);
}

export async function awaitHandshake(
  { devices }: Services,
  tunnel: Tunnel,
  initiates: boolean,
  { report, signal }: Progress,
): Promise<void> {
  if (initiates) await devices.sendKeepalive(tunnel);
  const hasHandshake = async (): Promise<boolean> => Boolean((await devices.read(tunnel))?.lastHandshake);
  const isTakeover = tunnel.path.kind === 'takeover';
  const deadline = now() + (isTakeover ? HANDSHAKE.takeoverTimeoutMs : HANDSHAKE.timeoutMs);
  for (const pauseMs of initiates && !isTakeover ? HANDSHAKE.earlyRetriesMs : []) {
    if (await pollUntil(hasHandshake, pauseMs, signal)) break;
    await devices.forgetSession(tunnel);
    await devices.sendKeepalive(tunnel);
  }
  if (!(await pollUntil(hasHandshake, deadline - now(), signal))) throw noHandshake(tunnel);
  report.step('WireGuard handshake complete');
}

/** Adds the AllowedIPs, addresses, routes, rules and DNS. Until now, only handshakes could pass. */
export async function addRouting(services: Services, tunnel: Tunnel): Promise<void> {
  const { registry, devices, acls, queries, dns } = services;
  const { AllowedIPs, PersistentKeepalive, DNS } = tunnel.settings;
  // The filter that sends a transparent tunnel's packets to the gate must be there before the first of them.
  if (isTransparent(tunnel)) await reconcileFor(services, tunnel);
  await devices.changePeer(tunnel, { addAllowedIps: AllowedIPs, keepalive: PersistentKeepalive });
  await registry.dispatch(tunnel, { type: 'configure' });
  if (isTransparent(tunnel)) await acls.refresh();
  await reconcileFor(services, tunnel);
  const link = await queries.link(tunnel.interface);
  if (tunnel.dnsTool && link) {
    await dns.setDns(tunnel.dnsTool, link, DNS).catch((error: unknown) => {
      throw hostFailure('set DNS', error);
    });
  }
  await writeEffectiveConfig(services, tunnel, link?.mtu);
}

export async function runPostUp(services: Services, tunnel: Tunnel, progress: Progress): Promise<void> {
  await runUpHooks(services, tunnel, 'PostUp', progress);
  if (tunnel.settings.PostUp.length > 0) await checkDeviceAfterHooks(services.devices, tunnel);
}

/** Marks this end as done. That establishes the initiator's end; the responder's waits for the initiator's commit. */
export async function completeEnd({ registry, pins }: Services, tunnel: Tunnel, peer: Peer): Promise<void> {
  await pins.pin(peer, tunnel.legacy ? 'legacy' : 'own');
  if (!isStarting(tunnel)) throw takenDown(tunnel);
  const hasDownHooks = tunnel.settings.PreDown.length + tunnel.settings.PostDown.length > 0;
  await Promise.all([
    hasDownHooks && registry.update(tunnel, { owesDownHooks: true }),
    registry.dispatch(tunnel, { type: tunnel.role === 'initiator' ? 'commit' : 'configured' }),
  ]);
}

/** Lowers the link's MTU to the peer's, if that is less. */
export async function agreeOnMtu(services: Services, tunnel: Tunnel, theirs: number): Promise<void> {
  const mtu = mtuFor(tunnel, theirs);
  if (mtu !== mtuFor(tunnel)) await services.devices.setMtu(tunnel, mtu);
  await rewriteConfig(services, tunnel);
}

/** Puts a live tunnel on a path that has just been found. */
export async function moveTunnel(services: Services, tunnel: Tunnel, path: Path): Promise<void> {
  try {
    if (!isEstablished(tunnel)) throw takenDown(tunnel);
    await recordPath(services, tunnel, pathInfoOf(path));
    await services.devices.moveTo(tunnel, path);
  } finally {
    await path.release();
    await services.reconcile();
  }
  await rewriteConfig(services, tunnel);
}

/** A full disk must not keep a tunnel from healing. The next daemon would just have to heal it again. */
export async function recordPath({ registry, log }: Services, tunnel: Tunnel, path: PathInfo): Promise<void> {
  await registry.update(tunnel, { path }).catch(orLog(log, `save the new path of ${tunnel.interface}`, 'warn'));
}

/** Saves both keys, and then gives WireGuard the first. Sessions carry on. Without a second, the key counts as new. */
export async function usePresharedKeys(services: Services, tunnel: Tunnel, preshared: Key, other?: Key): Promise<void> {
  const madeAt = other ? tunnel.keys.madeAt : Date.now();
  await services.registry.update(tunnel, { keys: { ...tunnel.keys, preshared, other, madeAt } });
  await services.devices.changePeer(tunnel, { presharedKey: tunnel.keys.preshared });
  await rewriteConfig(services, tunnel);
}

/** Throws if a change that the tunnel or the whole host needs has failed. */
export async function reconcileFor({ reconcile }: Services, tunnel: Tunnel): Promise<void> {
  const failure = failureFor(await reconcile(), tunnel.interface);
  if (failure) throw failure;
}

async function runUpHooks(
  { registry, runHook }: Services,
  tunnel: Tunnel,
  stage: HookStage,
  { report, signal }: Progress,
): Promise<void> {
  for (const hook of hooksOf(tunnel, stage)) {
    if (!tunnel.owesDownHooks) await registry.update(tunnel, { owesDownHooks: true });
    await runHook(hook, report, signal);
  }
}

async function rewriteConfig(services: Services, tunnel: Tunnel): Promise<void> {
  const mtu = (await services.queries.link(tunnel.interface))?.mtu;
  if (!isEstablished(tunnel)) return;
  await writeEffectiveConfig(services, tunnel, mtu).catch(orLog(services.log, 'update the effective config', 'warn'));
}

export function noHandshake({ path }: Tunnel): WirescaleError {
  return shareableError(
    'no-handshake',
    `There is a path to ${formatEndpoint(path.endpoint)}, but WireGuard's handshake did not get through.`,
    'Something on the path may block WireGuard itself; check the firewalls of both networks.',
  );
}

export function takenDown(tunnel: Tunnel): WirescaleError {
  return new WirescaleError('interrupted', `${tunnel.interface} was taken down meanwhile.`, { hint: 'Try again.' });
}
