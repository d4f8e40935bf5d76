// `wirescale exit-node`: sends all internet traffic through one configured tunnel, behind a kill switch.

import { isPrivate } from '../../common/address.ts';
import { coalesce, createLocks } from '../../common/async.ts';
import { EXIT_ROLE_DIR, STATE_DIR } from '../../common/paths.ts';
import { orLog, type Reporter } from '../../common/report.ts';
import type { Store } from '../../common/store.ts';
import { failureFor } from '../../host/reconciler.ts';
import { SYSCTL } from '../../routing/numbers.ts';
import type { Services } from '../../tunnel/services.ts';
import type { SavedTunnel } from '../../tunnel/state/records.ts';
import { isRecreating } from '../../tunnel/state/saved-tunnels.ts';
import { isEstablished } from '../../tunnel/state/states.ts';
import { hasDefaultRoute, isTransparent, type Tunnel } from '../../tunnel/state/tunnel.ts';
import type { Feature } from '../feature.ts';
import { buildRole } from './build-role.ts';
import { configureDevice, type DeviceSettings } from './device-settings.ts';
import { ineligibility, missingForwarding, rejectTailscaleExit } from './eligibility.ts';
import { exitChains } from './firewall.ts';
import { DEFAULT_EXIT_OPTIONS, type ExitOptions, type ExitRole, type ExitStatus, roleSchema } from './role.ts';
import { type ExitRouting, exitRoutes, exitRules } from './routes.ts';

const RECORD = 'role';

/** Which tunnel, if any, carries this host's internet traffic. */
export interface ExitNode extends Feature {
  /** Resolves to whether anything changed. A failure leaves the earlier exit, or none, in place. */
  use(tunnel: Tunnel, options: ExitOptions, force: boolean, report: Reporter): Promise<boolean>;
  /** Resolves to whether there was an exit node. */
  stop(): Promise<boolean>;
  /** Brings the host in line with the role and its tunnel as they are now. */
  sync(): Promise<void>;
  status(): ExitStatus | null;
}

export async function openExitNode(services: Services): Promise<ExitNode> {
  const { registry, savedTunnels, controllers, api, reconcile, openStore, tasks, log } = services;
  /** The role in force since this boot, and the one that is to return after the next. */
  const stores = { current: openStore(EXIT_ROLE_DIR, roleSchema), durable: openStore(`${STATE_DIR}/exit`, roleSchema) };
  const [[current], [durable]] = await Promise.all([stores.current.load(), stores.durable.load()]);
  const locks = createLocks();
  const exclusively = <T>(task: () => Promise<T>): Promise<T> => locks.hold(RECORD, task);
  let role = current ?? durable;
  /** False between a reboot and the tunnel's return, unless the user asked to be blocked then too. */
  let isArmed = current !== undefined || durable?.options.blocksAtBoot === true;
  let durableText = JSON.stringify(durable);
  /** The tunnels that may be configured as the exit. After a crash in the middle of a switch, that is any of them. */
  const configured = new Map<Tunnel, DeviceSettings | undefined>(
    role && registry.all().map((each) => [each, undefined]),
  );

  const hasRole = (tunnel: Tunnel | SavedTunnel): boolean => isNamedBy(role, tunnel);
  const roleTunnel = (): Tunnel | undefined =>
    registry.all().find((tunnel) => hasRole(tunnel) && isEstablished(tunnel));
  const isWorking = (tunnel: Tunnel): boolean =>
    isEstablished(tunnel) && controllers.of(tunnel).traffic.by === 'tunnel';

  /** Undefined while traffic goes direct. */
  function routing(): ExitRouting | undefined {
    const tunnel = roleTunnel();
    if (!role || !(tunnel || (isArmed && role.options.killSwitch))) return undefined;
    const state = { device: tunnel?.interface, isWorking: tunnel !== undefined && isWorking(tunnel) };
    return { ...role, ...role.options, namesAllowedWhileBlocked: role.lifelines, ...state };
  }

  /** A role outlives a reboot if its tunnel does, or if it is to block traffic from the start. */
  async function saveDurably(next: ExitRole | undefined): Promise<void> {
    const returns = savedTunnels
      .all()
      .some((saved) => isNamedBy(next, saved) && saved.persistent && isRecreating(saved));
    const lasting = returns || next?.options.blocksAtBoot ? next : undefined;
    if (JSON.stringify(lasting) !== durableText) await saveOrRemove(stores.durable, lasting);
    durableText = JSON.stringify(lasting);
  }

  async function apply(): Promise<void> {
    const tunnel = roleTunnel();
    if (tunnel && !configured.has(tunnel)) configured.set(tunnel, undefined);
    for (const each of configured.keys())
      controllers.tell(each, { type: 'kill-switch', isOn: each === tunnel && role?.options.killSwitch === true });
    if (tunnel) configured.set(tunnel, await configureDevice(services, tunnel, role, configured.get(tunnel)));
    const failure = failureFor(await reconcile(), tunnel?.interface);
    for (const [former, before] of [...configured].filter(([other]) => other !== tunnel)) {
      if (isEstablished(former)) await configureDevice(services, former, undefined, before);
      configured.delete(former);
    }
    if (failure) throw failure;
  }

  /** Both records are written before the host is touched, so that no failure there can bring an old role back. */
  async function setRole(next: ExitRole | undefined): Promise<void> {
    await saveDurably(next);
    await saveOrRemove(stores.current, next);
    role = next;
    isArmed = true;
    await apply();
  }

  async function assignRole(tunnel: Tunnel, options: ExitOptions): Promise<void> {
    const earlier = isArmed ? role : undefined;
    await setRole(await buildRole(services, tunnel, options, role)).catch(async (error: unknown) => {
      await setRole(earlier).catch(orLog(log, 'put the earlier exit node back', 'warn'));
      throw error;
    });
  }

  async function use(tunnel: Tunnel, options: ExitOptions, force: boolean, report: Reporter): Promise<boolean> {
    if (hasRole(tunnel) && JSON.stringify(options) === JSON.stringify(role?.options)) return false;
    const objection =
      ineligibility(tunnel, isWorking(tunnel), options) ?? (force ? undefined : missingForwarding(tunnel));
    if (objection) throw objection;
    await assignRole(tunnel, options);
    const lanResolver = role?.dnsServers.length ? undefined : role?.formerResolvers.find(isPrivate);
    if (lanResolver) {
      const consequence = options.allowsLan ? 'your queries do not use the exit' : '--no-lan cuts it off';
      report.warn(
        `The resolver ${lanResolver} is on the LAN, so ${consequence}. Add --dns ADDRESS, or DNS to the peer file.`,
      );
    }
    return true;
  }

  async function onUp(tunnel: Tunnel, isRecreated: boolean, report: Reporter): Promise<void> {
    if (role && hasRole(tunnel)) return assignRole(tunnel, role.options);
    // A tunnel that comes back does not take a role that the user has ended, or given to another tunnel.
    if (isRecreated || !hasDefaultRoute(tunnel.settings)) return;
    const missing = missingForwarding(tunnel);
    if (missing) report.warn(`${missing.message} ${missing.hint.replace(/ If .*/, '')}`);
    await use(tunnel, DEFAULT_EXIT_OPTIONS, true, report);
    report.step(`Interface '${tunnel.interface}' has been enabled as an exit node ✅`);
  }

  const sync = coalesce(() =>
    exclusively(async () => {
      const isExpected = [...registry.all(), ...savedTunnels.all().filter(isRecreating)].some(hasRole);
      if (role && !routing() && !isExpected) return setRole(undefined);
      await apply().finally(() => saveDurably(role));
    }),
  );
  for (const source of [registry, savedTunnels, controllers.rerouted])
    source.onChange(() => (role || configured.size > 0) && tasks.run(sync));

  return {
    sync,
    use: (...request) => exclusively(() => use(...request)),
    stop: () =>
      exclusively(async () => {
        const hadRole = role !== undefined;
        await setRole(undefined);
        return hadRole;
      }),
    status() {
      if (!role) return null;
      const { killSwitch, allowsLan } = role.options;
      const state = routing()?.isWorking ? 'active' : routing() ? 'blocked' : 'waiting';
      return { interface: role.interface, state, killSwitch, lan: allowsLan, dns: role.dnsServers };
    },
    // A benchmark's tunnel must not take over the host's traffic, or leave a kill switch behind.
    onUp: async (tunnel, ...rest) =>
      !isTransparent(tunnel) && tunnel.lifespan === 'lasting' ? exclusively(() => onUp(tunnel, ...rest)) : undefined,
    async checkPending({ settings }) {
      if (hasDefaultRoute(settings)) rejectTailscaleExit(await api.prefs());
    },
    plan(snapshot, ports) {
      const exit = routing();
      if (!exit) return undefined;
      return {
        routes: exitRoutes(exit),
        rules: exitRules(exit, snapshot),
        inet: exitChains(exit, snapshot, ports),
        sysctls: new Map(exit.device ? [[SYSCTL.srcValidMark, [exit.device]]] : []),
      };
    },
  };
}

function isNamedBy(role: ExitRole | undefined, tunnel: Tunnel | SavedTunnel): boolean {
  return tunnel.interface === role?.interface && tunnel.peer.id === role.peerId;
}

function saveOrRemove(store: Store<ExitRole>, role: ExitRole | undefined): Promise<void> {
  return role ? store.save(RECORD, role) : store.remove(RECORD);
}
