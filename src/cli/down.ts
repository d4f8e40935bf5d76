import { WirescaleError } from '../common/errors.ts';
import { ask } from './client.ts';
import { printStep } from './output.ts';

export async function down(name: string | undefined, { all = false }: { all?: boolean }): Promise<void> {
  if (all === (name !== undefined)) {
    throw new WirescaleError('usage', 'Name one interface, or give --all.', {
      hint: '"wirescale status" lists the interfaces.',
    });
  }
  const { id, result } = await ask({ command: 'down', name: name ?? null });
  for (const removed of result.removed) printStep(id, `${removed} is down`);
}
