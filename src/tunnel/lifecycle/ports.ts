import { orLog } from '../../common/report.ts';
import type { Services } from '../services.ts';

/** Keeps the router's port mappings renewed for as long as tunnels use them. */
export function keepPortsMapped({ registry, mappings }: Services): void {
  function follow(): void {
    mappings.follow(registry.all().flatMap(({ path }) => (path.isMapped ? [path.port] : [])));
  }
  registry.onChange(follow);
  follow();
}

/** Gives tailscaled its UDP port back when the tunnel that took it over has gone. */
export function returnTakenPorts({ registry, api, tasks, log }: Services): void {
  const count = (): number => registry.all().filter(({ path }) => path.kind === 'takeover').length;
  let taken = count();
  registry.onChange(() => {
    // This fails if tailscaled is not running, but then it takes its port when it starts.
    if (count() < taken) tasks.run(() => api.rebind().catch(orLog(log, 'give tailscaled its port back')));
    taken = count();
  });
}
