import { WirescaleError } from '../common/errors.ts';
import { askOrRunLocally } from './client.ts';
import { printJson, printStep } from './output.ts';

export interface DownOptions {
  readonly all?: boolean;
  readonly suspend?: boolean;
  readonly json?: boolean;
  readonly isUninstalling?: boolean;
}

export async function down(
  names: readonly string[],
  { all = false, suspend = false, json, isUninstalling }: DownOptions,
): Promise<void> {
  if (all === names.length > 0) {
    throw new WirescaleError('usage', 'Name at least one tunnel, or give --all.', {
      hint: '"wirescale status" lists them.',
    });
  }
  const [name = null, ...more] = names;
  const { id, result } = await askOrRunLocally({ command: 'down', name, more, suspend, isUninstalling });
  if (json) return printJson(result);
  // A daemon of an older version, which may still be running after an update, does not say.
  const { removed, held = [] } = result;
  const resume = `"wirescale resume${held.length === 1 ? ` ${held[0]}` : ''}"`;
  if (held.length > 0) printStep(id, `No tunnel with ${held.join(', ')} starts by itself until ${resume}`);
  for (const each of removed) printStep(id, `${each} is down`);
}
