import { toWirescaleError, type WirescaleError } from '../../common/errors.ts';
import { fieldsOf, orLog, orWarn, type Reporter, reportAbout, reportTo } from '../../common/report.ts';
import { formatBytes, formatDuration } from '../../common/text.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Pair, Peer } from '../../tailnet/identity.ts';
import type { Services } from '../services.ts';
import type { SavedTunnel } from '../state/records.ts';
import { hasRoutes, isDeliberate, isTakenDown, type TeardownCause } from '../state/states.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';
import { type HookStage, hooksOf, removeEffectiveConfig } from './effective-config.ts';
import { reconcileFor } from './steps.ts';

const UPGRADE_AGAIN = 'Make a new one with "wirescale upgrade".';

/** The removals under way. A second request to remove a tunnel joins the first. */
const removals = new WeakMap<Tunnel, Promise<WirescaleError[]>>();

/**
 * The one way that an established tunnel goes: its link is removed, and what is to follow is saved. Gives the steps that
 * failed. `lastUse` runs after the PreDown hooks, while the tunnel still works.
 */
export async function tearDown(
  services: Services,
  tunnel: Tunnel,
  cause: TeardownCause,
  reporter = reportTo(services.log),
  lastUse?: () => Promise<void>,
): Promise<WirescaleError[]> {
  const report = reportAbout(reporter, fieldsOf(tunnel));
  const isClosing = tunnel.state.name === 'closing';
  if (!isClosing) report.step(`Removing ${tunnel.interface}: ${cause.reason}`);
  const bytes = services.history.countLast(tunnel);
  // Only a deliberate `down` changes what follows a teardown that has already begun.
  const saving = isDeliberate(cause)
    ? noteTakenDown(services, tunnel, cause, report)
    : isClosing || noteLost(services, tunnel, cause, report);
  const [, failures] = await Promise.all([saving, removeLink(services, tunnel, report, lastUse)]);
  if (isClosing) return failures;
  const summary = `after ${formatDuration(Date.now() - tunnel.createdAt)} and ${formatBytes(bytes)}: ${cause.reason}`;
  services.history.note(tunnel.peer, 'removed', `Removed the tunnel ${summary}`);
  services.log.info(`Removed ${tunnel.interface} ${summary}`, fieldsOf(tunnel));
  return failures;
}

/** Saves that the tunnel was taken down on purpose, and leaves any link alone. */
export function noteTakenDown(
  { savedTunnels }: Services,
  tunnel: Tunnel | SavedTunnel,
  { kind, reason }: TeardownCause,
  report: Reporter,
): Promise<void> {
  // The Python original cannot be told, so nothing is left to do for it.
  const peerKnows = kind === 'agreed' || tunnel.legacy !== null;
  return savedTunnels.dispatch(tunnel, { type: 'taken-down', reason, peerKnows }).catch(orWarn(report));
}

function noteLost(
  { savedTunnels, controllers }: Services,
  tunnel: Tunnel,
  { kind, reason }: TeardownCause,
  report: Reporter,
): Promise<void> {
  const usual = kind === 'suspended' ? 0 : controllers.of(tunnel).recovery.triesOf('recreate-tries');
  const isOwedOne = usual === 0 && kind === 'crashed' && tunnel.lifespan === 'lasting';
  const tries = tunnel.persistent ? null : isOwedOne ? 1 : usual;
  return savedTunnels.dispatch(tunnel, { type: 'lost', reason, tries }).catch(orWarn(report));
}

/** Undoes any number of the steps that make a tunnel. It never stops half-way, but warns of each step that fails. */
export async function removeLink(
  services: Services,
  tunnel: Tunnel,
  report: Reporter,
  lastUse?: () => Promise<void>,
): Promise<WirescaleError[]> {
  const { registry, devices, dns, reconcile, runHook, log } = services;
  const hadRoutes = hasRoutes(tunnel.state);
  const downHooks = (stage: HookStage): (() => Promise<void>)[] =>
    tunnel.owesDownHooks ? hooksOf(tunnel, stage).map((hook) => () => runHook(hook, report)) : [];
  const steps = [
    // If the disk is full, go on: removing the tunnel matters more than saving that it is closing.
    () => registry.dispatch(tunnel, { type: 'close' }).catch(orLog(log, `save that ${tunnel.interface} is closing`)),
    // A transparent tunnel's traffic moves to Tailscale before the link goes.
    async () => isTransparent(tunnel) && reconcile(),
    ...downHooks('PreDown'),
    async () => lastUse?.(),
    // systemd-resolved forgets a link's settings with the link, but resolvconf must be told.
    async () => tunnel.dnsTool === 'resolvconf' && hadRoutes && dns.clearDns(tunnel.dnsTool, tunnel.interface),
    () => devices.remove(tunnel),
    ...downHooks('PostDown'),
    () => removeEffectiveConfig(services, tunnel),
    () => registry.remove(tunnel),
    () => reconcileFor(services, tunnel),
  ];
  async function takeAll(): Promise<WirescaleError[]> {
    const failures: WirescaleError[] = [];
    for (const take of steps) {
      await take().catch((error: unknown) => {
        failures.push(toWirescaleError(error));
        orWarn(report)(error);
      });
    }
    return failures;
  }
  if (!removals.has(tunnel) && registry.has(tunnel)) removals.set(tunnel, takeAll());
  return removals.get(tunnel) ?? [];
}

/** The error for a peer that speaks of a tunnel which this host does not have. */
export function noSuchTunnel({ self }: Pair, saved?: SavedTunnel): WirescaleError {
  return isTakenDown(saved)
    ? tunnelEnded(self)
    : shareableError('no-such-tunnel', `${self.name} no longer has the tunnel.`, UPGRADE_AGAIN);
}

export function tunnelEnded(self: Peer): WirescaleError {
  return shareableError('tunnel-ended', `The tunnel was taken down on ${self.name}.`, UPGRADE_AGAIN);
}
