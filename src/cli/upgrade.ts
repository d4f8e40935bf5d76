import { ask } from './client.ts';
import { switchesAsKeys, type TunnelSwitches } from './options.ts';
import { printStep } from './output.ts';

export interface UpgradeOptions extends TunnelSwitches {
  readonly interface?: string;
  readonly suffixNumber?: number;
  readonly remoteInterface?: string;
  readonly recoverTries?: number;
  readonly recreateTries?: number;
  readonly persist?: boolean;
}

export async function upgrade(peer: string, options: UpgradeOptions): Promise<void> {
  const { suffixNumber, remoteInterface } = options;
  const settings = {
    interface: options.interface,
    ...switchesAsKeys(options),
    'recover-tries': options.recoverTries,
    'recreate-tries': options.recreateTries,
    persist: options.persist,
  };
  const { id, result } = await ask({ command: 'upgrade', peer, settings, suffixNumber, remoteInterface });
  const { tunnel } = result;
  const news = result.changed ? `Success! ${tunnel.interface} is up` : `${tunnel.interface} is already up`;
  printStep(id, `${news}: ${tunnel.backend} WireGuard to ${tunnel.peer} at ${tunnel.endpoint}`);
}
