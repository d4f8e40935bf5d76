import { sleep } from '../common/async.ts';
import { query } from './client.ts';
import { isFancy, print, printJson } from './output.ts';
import { formatStatus, type Reading } from './status-text.ts';

export interface StatusOptions {
  readonly json?: boolean;
  readonly watch?: boolean;
}

const WATCH_EVERY_MS = 1000;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

export async function status(names: string[], { json, watch }: StatusOptions): Promise<void> {
  const clear = isFancy(process.stdout) ? CLEAR_SCREEN : '';
  let isWatching = watch;
  process.stdout.on('error', () => {
    isWatching = false;
  });
  for (let earlier: Reading | undefined; ; await sleep(WATCH_EVERY_MS)) {
    const { result } = await query({ command: 'status', names });
    if (json && watch) process.stdout.write(`${JSON.stringify(result)}\n`);
    else if (json) printJson(result);
    else if (watch) print(`${clear}${formatStatus(result, Date.now(), earlier ?? { ...result, at: 0 })}\n`);
    else print(formatStatus(result, Date.now()));
    if (!isWatching) return;
    earlier = { ...result, at: Date.now() };
  }
}
