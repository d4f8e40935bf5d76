import { query } from './client.ts';

export async function metrics(): Promise<void> {
  process.stdout.write((await query({ command: 'metrics' })).result);
}
