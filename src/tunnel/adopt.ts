import { type Log, reportTo } from '../common/report.ts';
import type { Reconcile } from '../host/reconciler.ts';
import type { Devices } from './devices.ts';
import type { Lifecycle } from './lifecycle.ts';
import type { Registry } from './registry.ts';

interface Dependencies {
  readonly registry: Registry;
  readonly devices: Devices;
  readonly lifecycle: Lifecycle;
  readonly reconcile: Reconcile;
  readonly log: Log;
}

/** Takes over the working tunnels that an earlier daemon left, and begins to clear away whatever else it left. */
export async function adoptTunnels({ registry, devices, lifecycle, reconcile, log }: Dependencies): Promise<void> {
  for (const tunnel of registry.all()) {
    const isWhole = tunnel.stage === 'up' && tunnel.confirmed && (await devices.read(tunnel).catch(() => undefined));
    log.info(
      isWhole
        ? `Adopted ${tunnel.interface}, the tunnel to ${tunnel.peer.name}`
        : `Clearing what is left of ${tunnel.interface}`,
    );
    // Not awaited: a slow Down hook must not keep the daemon from starting.
    if (!isWhole) void lifecycle.remove(tunnel, reportTo(log));
  }
  for (const { error } of await reconcile()) log.error(error.message);
}
