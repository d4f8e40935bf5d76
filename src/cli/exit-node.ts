import { WirescaleError } from '../common/errors.ts';
import type { ExitChange } from '../daemon/local-protocol.ts';
import { ask, askOrRunLocally, query } from './client.ts';
import { print, printJson } from './output.ts';

export interface ExitNodeOptions {
  readonly status?: boolean;
  readonly stop?: boolean;
  readonly sync?: boolean;
  readonly lan: boolean;
  readonly killSwitch: boolean;
  readonly blockAtBoot?: boolean;
  readonly dns?: string[];
  readonly force?: boolean;
  readonly json?: boolean;
}

export async function exitNode(name: string | undefined, options: ExitNodeOptions): Promise<void> {
  if ([name, options.status, options.stop, options.sync].filter(Boolean).length !== 1) {
    throw new WirescaleError('usage', 'Name one tunnel, or give one of --status, --stop and --sync.', {
      hint: '"wirescale status" lists them.',
    });
  }
  if (options.status) return showStatus(options);
  if (name === 'off' && !(await hasTunnelNamedOff())) return exitNode(undefined, { ...options, stop: true });
  const result = await change(name, options);
  if (options.json) return printJson(result);
  if (result.deactivated) print(`Interface '${result.deactivated}' has been deactivated as an exit node ❌`);
  else if (options.stop) print('There is no exit node to stop.');
  if (name) print(`Interface '${result.exitNode?.interface}' has been enabled as an exit node ✅`);
}

/** Without a daemon the answer is no, since `exit-node off` must then still stop the exit node. */
async function hasTunnelNamedOff(): Promise<boolean> {
  const status = await query({ command: 'status' }).catch(() => undefined);
  return status?.result.tunnels.some((tunnel) => [tunnel.interface, tunnel.peer].includes('off')) ?? false;
}

async function showStatus({ json }: ExitNodeOptions): Promise<void> {
  const { exitNode } = (await query({ command: 'status' })).result;
  if (json) printJson({ exitNode });
  else if (exitNode) print(exitNode.interface);
}

async function change(name: string | undefined, given: ExitNodeOptions): Promise<ExitChange> {
  if (!name) return (await askOrRunLocally({ command: given.stop ? 'exit-stop' : 'sync' })).result;
  const { killSwitch, lan: allowsLan, blockAtBoot: blocksAtBoot = false, dns = [], force = false } = given;
  return (await ask({ command: 'exit-use', name, force, options: { killSwitch, allowsLan, blocksAtBoot, dns } }))
    .result;
}
