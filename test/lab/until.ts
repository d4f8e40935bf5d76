import { setTimeout as sleep } from 'node:timers/promises';

export { sleep };

/**
 * Waits for something to become true, and gives the value that showed it. The limit only ends
 * a scenario that is stuck: it is far above what the step takes, and no measure of speed.
 */
export async function until<T>(what: string, check: () => T | Promise<T>, seconds = 30): Promise<T> {
  const deadline = performance.now() + seconds * 1000;
  for (let pause = 10; ; pause = Math.min(pause * 1.3, 250)) {
    const value = await check();
    if (value) return value;
    if (performance.now() > deadline) throw new Error(`Waited ${seconds} s in vain for ${what}`);
    await sleep(pause);
  }
}
