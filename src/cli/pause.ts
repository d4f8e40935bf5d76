import { WirescaleError } from '../common/errors.ts';
import { ask } from './client.ts';
import { print, printJson } from './output.ts';
import { describeHolds } from './status-text.ts';

export interface PauseOptions {
  readonly all?: boolean;
  /** In seconds. */
  readonly for?: number;
  readonly json?: boolean;
}

export async function pause(names: string[], options: PauseOptions): Promise<void> {
  rejectBoth(names, options);
  const { result: holds } = await ask({ command: 'pause', names, seconds: options.for });
  if (options.json) return printJson({ holds });
  for (const { message, hint } of describeHolds(holds, Date.now())) print(`${message} ${hint}`);
}

export async function resume(names: string[], options: PauseOptions): Promise<void> {
  rejectBoth(names, options);
  const { result: lifted } = await ask({ command: 'resume', names });
  if (options.json) return printJson({ changed: lifted.length > 0, lifted });
  const peers = [...new Set(lifted.map(({ peer }) => peer ?? 'all peers'))];
  print(
    peers.length > 0 ? `Tunnels may be used and made again for ${peers.join(', ')}.` : 'Nothing was paused or held.',
  );
}

function rejectBoth(names: readonly string[], { all }: PauseOptions): void {
  if (all && names.length > 0)
    throw new WirescaleError('usage', 'Name some peers, or give --all.', { hint: 'Naming none is the same as --all.' });
}
