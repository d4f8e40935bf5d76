import { messageOf } from '../../common/errors.ts';
import { fieldsOf, orLog, reportTo } from '../../common/report.ts';
import type { Services } from '../services.ts';
import { isEstablished, isTakenDown } from '../state/states.ts';
import { linkLost } from '../state/tunnel.ts';
import { removeLink, tearDown } from './teardown.ts';

/**
 * Takes over the working tunnels that an earlier daemon left, and begins to clear away whatever else it left.
 * Removals are not waited for: a slow Down hook must not keep the daemon from starting.
 */
export async function adoptTunnels(services: Services): Promise<void> {
  const { registry, savedTunnels, devices, wireguard, tasks } = services;
  for (const tunnel of registry.all()) {
    const { port } = tunnel.path;
    const log = services.log.child(fieldsOf(tunnel));
    // A device that cannot be read just now may be carrying traffic. If it is gone, its controller finds that out.
    const device = await devices.read(tunnel).catch((error: unknown) => {
      log.warn(messageOf(error));
      return { listenPort: port };
    });
    if (!isEstablished(tunnel) || isTakenDown(savedTunnels.get(tunnel.id))) {
      log.info(`Clearing what is left of ${tunnel.interface}`);
      tasks.run(() => removeLink(services, tunnel, reportTo(log)));
    } else if (!device) {
      const cause = linkLost(tunnel, (await wireguard.hasCrashed(tunnel.interface)) ? 'crashed' : 'deleted');
      tasks.run(() => tearDown(services, tunnel, cause));
    } else {
      log.info(`Adopted ${tunnel.interface}, the tunnel to ${tunnel.peer.name}`);
      // The last daemon may have died in the middle of a recovery. If this fails, the next recovery finds a port.
      if (device.listenPort !== port)
        await devices.change(tunnel, { listenPort: port }).catch(orLog(log, `take port ${port} again`));
      tasks.run(() => savedTunnels.noteUp(tunnel));
    }
  }
}
