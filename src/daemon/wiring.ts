// The one place where the daemon's parts meet the real host.

import { EXIT_ROLE_DIR, PINS_DIR, RUN_DIR, STATE_DIR } from '../common/paths.ts';
import { type Log, logFailure } from '../common/report.ts';
import { createStore } from '../common/store.ts';
import { createTasks, type Tasks } from '../common/tasks.ts';
import { type DaemonSettings, incomingDefaults } from '../config/daemon-file.ts';
import { loadPeerFile } from '../config/load-peer.ts';
import { asksToBeExit, rejectTailscaleExit } from '../exit/casting.ts';
import { createDresser } from '../exit/dressing.ts';
import { type Exits, openExits } from '../exit/exits.ts';
import { roleSchema } from '../exit/role.ts';
import { type Accepts, createAccepts } from '../host/firewall/accepts.ts';
import { openGeneration } from '../host/firewall/generation.ts';
import { createOwnTable } from '../host/firewall/own-table.ts';
import { createHookRunner } from '../host/hooks.ts';
import { NETLINK_ROUTE, openNetlink } from '../host/netlink/socket.ts';
import { createReconciler, type Reconcile } from '../host/reconciler.ts';
import { createSurvey, type Survey } from '../host/survey.ts';
import { loanSchema, openSysctls } from '../host/sysctls.ts';
import { openUnits, type Units } from '../host/units.ts';
import { createWireGuard } from '../host/wireguard/backends.ts';
import { createDialer } from '../protocol/dial.ts';
import { runsOriginal } from '../protocol/legacy/session.ts';
import { type Landscape, NOTHING, type WantedState } from '../routing/model.ts';
import { planHost } from '../routing/plan.ts';
import { createLocalApi, type LocalApi } from '../tailnet/local-api.ts';
import { createPins } from '../tailnet/pins.ts';
import { createTailnet, type Tailnet } from '../tailnet/tailnet.ts';
import { createMappings, NO_MAPPINGS } from '../traversal/mapping/mappings.ts';
import { createNetwork } from '../traversal/network.ts';
import { createTakeovers } from '../traversal/takeover.ts';
import { returnBorrowedPorts } from '../tunnel/borrowed-ports.ts';
import { createDevices, type Devices } from '../tunnel/devices.ts';
import { createDrafts } from '../tunnel/drafts.ts';
import { effectiveConfigs } from '../tunnel/effective-config.ts';
import { createKeeper, type Keeper } from '../tunnel/keeper.ts';
import { createLifecycle } from '../tunnel/lifecycle.ts';
import { openRecipes, type Recipes, recipeSchema } from '../tunnel/recipes.ts';
import { openRegistry, type Registry } from '../tunnel/registry.ts';
import { tunnelSchema } from '../tunnel/tunnel.ts';
import { adviceOnFirewalld } from './firewalld.ts';

export interface Parts {
  readonly api: LocalApi;
  readonly tailnet: Tailnet;
  readonly survey: Survey;
  readonly devices: Devices;
  readonly reconcile: Reconcile;
  readonly registry: Registry;
  readonly recipes: Recipes;
  readonly units: Units;
  readonly accepts: Accepts;
  readonly exits: Exits;
  readonly keeper: Keeper;
  readonly tasks: Tasks;
  readonly log: Log;
}

/** Builds the parts from the saved state, and adopts what is on the host. Nothing listens or watches yet. */
export async function assemble(settings: DaemonSettings, log: Log): Promise<Parts> {
  const tasks = createTasks(log);
  const registry = await openRegistry(createStore(`${RUN_DIR}/tunnels`, tunnelSchema, log));
  const recipes = await openRecipes(
    createStore(`${STATE_DIR}/recipes`, recipeSchema, log),
    createStore(`${RUN_DIR}/recipes`, recipeSchema, log),
  );

  const route = openNetlink(NETLINK_ROUTE);
  const survey = createSurvey(route);
  const wireguard = createWireGuard(route);
  const devices = createDevices(wireguard, survey);
  const generation = openGeneration();
  const accepts = createAccepts(generation);
  const sysctls = await openSysctls(createStore(`${RUN_DIR}/sysctls`, loanSchema, log));
  const reconcile = createReconciler({
    wanted,
    route,
    wireguard,
    ownTable: createOwnTable(generation),
    accepts,
    sysctls,
    log,
  });
  const units = await openUnits(log);
  registry.onChange(() => units.follow(registry.all()));

  const api = createLocalApi(settings['tailscale-socket']);
  const tailnet = createTailnet(api);
  const exits = await openExits({
    ...{ registry, recipes, api, reconcile, tasks },
    stores: {
      current: createStore(EXIT_ROLE_DIR, roleSchema, log),
      durable: createStore(`${STATE_DIR}/exit`, roleSchema, log),
    },
    dress: createDresser(devices, survey),
    isRecovering: (tunnel) => keeper.recoveries.troubleOf(tunnel) !== undefined,
  });

  function wanted(landscape: Landscape): WantedState {
    const input = { ...registry.planInput(), exit: exits.routing() };
    return tasks.signal.aborted && input.links.length === 0 && !input.exit ? NOTHING : planHost(input, landscape);
  }

  const pins = createPins(PINS_DIR);
  const mappings = settings['port-mapping'] ? createMappings(survey, tasks) : NO_MAPPINGS;
  const network = createNetwork({
    survey,
    tailnet,
    mappings,
    ports: registry.punchPorts,
    reconcile,
    portRange: settings.ports,
    punchesHardNat: settings['hard-nat'],
  });
  returnBorrowedPorts({ registry, mappings, api, tasks });
  const runHook = createHookRunner(settings['hook-timeout']);
  const withDraft = createDrafts({ survey, wireguard, registry });
  const keeper: Keeper = createKeeper({
    ...{ registry, recipes, devices, network, tailnet, pins, loadPeerFile, tasks, log },
    lifecycle: createLifecycle({
      registry,
      devices,
      reconcile,
      survey,
      network,
      pins,
      runHook,
      configs: effectiveConfigs,
    }),
    async withDraft(wish, use) {
      if (asksToBeExit(wish.settingsFor(0))) rejectTailscaleExit(await api.prefs());
      return withDraft(wish, use);
    },
    dial: createDialer(api, settings),
    takeovers: createTakeovers(api, survey, settings.takeover || settings.legacy),
    speaksLegacy: settings.legacy,
    runsOriginal,
    incomingDefaults: incomingDefaults(settings),
    duties: {
      isIndispensable: exits.guards,
      onHealthChange: () => (exits.status() ? tasks.run(exits.sync) : undefined),
      async onUp(tunnel, isRemade, report) {
        await exits.onUp(tunnel, isRemade, report);
        const advice = await adviceOnFirewalld(tunnel);
        if (advice) report.warn(advice);
      },
    },
  });

  await keeper.adopt();
  units.follow(registry.all());
  await exits.sync().catch((error: unknown) => logFailure(log, error));
  return { api, tailnet, survey, devices, reconcile, registry, recipes, units, accepts, exits, keeper, tasks, log };
}
