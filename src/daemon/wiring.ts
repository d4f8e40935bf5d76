// The one place where the daemon's parts meet the real host.
import { PINS_DIR, RUN_DIR, STATE_DIR } from '../common/paths.ts';
import type { Log } from '../common/report.ts';
import { createTasks, type Tasks } from '../common/tasks.ts';
import type { DaemonSettings } from '../config/daemon-file.ts';
import { loadPeerFile } from '../config/load-peer.ts';
import { createFirewall } from '../host/firewall.ts';
import { createHookRunner } from '../host/hooks.ts';
import { NETLINK_ROUTE, openNetlink } from '../host/netlink/socket.ts';
import { createReconciler, type Reconcile } from '../host/reconciler.ts';
import { createSurvey, type Survey } from '../host/survey.ts';
import { openUnits, type Units } from '../host/units.ts';
import { createWireGuard } from '../host/wireguard/backends.ts';
import { createDialer } from '../protocol/dial.ts';
import { NOTHING, type WantedState } from '../routing/model.ts';
import { createLocalApi, type LocalApi } from '../tailnet/local-api.ts';
import { createPins } from '../tailnet/pins.ts';
import { createTailnet, type Tailnet } from '../tailnet/tailnet.ts';
import { createNetwork } from '../traversal/network.ts';
import { createDevices, type Devices } from '../tunnel/devices.ts';
import { createDrafts } from '../tunnel/drafts.ts';
import { effectiveConfigs } from '../tunnel/effective-config.ts';
import { createKeeper, type Keeper } from '../tunnel/keeper.ts';
import { createLifecycle } from '../tunnel/lifecycle.ts';
import { openRecipes, type Recipes, recipeSchema } from '../tunnel/recipes.ts';
import { openRegistry, type Registry } from '../tunnel/registry.ts';
import { createStore } from '../tunnel/store.ts';
import { tunnelSchema } from '../tunnel/tunnel.ts';

export interface Parts {
  readonly api: LocalApi;
  readonly tailnet: Tailnet;
  readonly survey: Survey;
  readonly devices: Devices;
  readonly reconcile: Reconcile;
  readonly registry: Registry;
  readonly recipes: Recipes;
  readonly units: Units;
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

  const wanted = (): WantedState => (tasks.signal.aborted && registry.all().length === 0 ? NOTHING : registry.wanted());
  const route = openNetlink(NETLINK_ROUTE);
  const survey = createSurvey(route);
  const wireguard = createWireGuard(route);
  const devices = createDevices(wireguard, survey);
  const reconcile = createReconciler({ wanted, route, wireguard, firewall: createFirewall(), log });
  const units = await openUnits(log);
  registry.onChange(() => units.follow(registry.all()));

  const api = createLocalApi(settings['tailscale-socket']);
  const tailnet = createTailnet(api);
  const pins = createPins(PINS_DIR);
  const network = createNetwork({ survey, tailnet, ports: registry.punchPorts, reconcile });
  const runHook = createHookRunner(settings['hook-timeout']);
  const keeper = createKeeper({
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
    withDraft: createDrafts({ survey, wireguard, registry }),
    dial: createDialer(api),
    incomingDefaults: { suffix: settings.suffix },
  });

  await keeper.adopt();
  units.follow(registry.all());
  for (const { error } of await reconcile()) log.error(error.message);
  return { api, tailnet, survey, devices, reconcile, registry, recipes, units, keeper, tasks, log };
}
