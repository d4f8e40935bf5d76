import { ask } from './client.ts';
import { printStep } from './output.ts';

export async function recover(name: string): Promise<void> {
  const { id, result } = await ask({ command: 'recover', name });
  printStep(id, `Success! ${result.tunnel.interface} has a new path, to ${result.tunnel.endpoint}`);
}
