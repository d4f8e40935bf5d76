import { WirescaleError } from '../common/errors.ts';
import { ask } from './client.ts';
import { print, printJson } from './output.ts';

export interface PingOptions {
  readonly count: number;
  readonly json?: boolean;
}

export async function ping(name: string, { count, json }: PingOptions): Promise<void> {
  const { result } = await ask({ command: 'ping', name, count });
  const { peer, tailscale, echoes } = result;
  const times = echoes.flatMap(({ ms }) => ms ?? []);
  if (times.length === 0) {
    throw new WirescaleError('peer-unreachable', `${peer} has answered no ping.`, {
      hint: `The tailnet's ACLs or a firewall may stop pings. Try "wirescale doctor ${peer}".`,
    });
  }
  if (json) return printJson(result);
  const own = tailscale ? ` Tailscale's path is ${tailscale}.` : '';
  print(`${times.length} of ${count} answered, in ${Math.min(...times)} to ${Math.max(...times)} ms.${own}`);
}
