import { HOST } from '../common/durations.ts';
import { exists } from '../common/files.ts';
import { run } from './programs.ts';

export function hasSystemd(): Promise<boolean> {
  return exists('/run/systemd/system');
}

export function systemctl(...args: readonly string[]): Promise<string> {
  return run('systemctl', args, { timeoutMs: HOST.systemdJobMs });
}

/** Starts a transient unit, which systemd forgets when it ends. */
export async function startUnit(
  { name, description }: { name: string; description: string },
  properties: readonly string[],
  command: readonly string[],
): Promise<void> {
  const options = ['--quiet', '--collect', `--unit=${name}`, `--description=${description}`];
  const settings = properties.map((each) => `--property=${each}`);
  await run('systemd-run', [...options, ...settings, ...command], { timeoutMs: HOST.systemdJobMs });
}
