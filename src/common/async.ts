import { setMaxListeners } from 'node:events';
import { LIVENESS } from './durations.ts';

/** Milliseconds on a clock that never jumps. */
export function now(): number {
  return performance.now();
}

/** Settles like the promise, or rejects with the signal's reason as soon as it aborts. */
export function abortable<T>(promise: Promise<T>, signal?: AbortSignal): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const release = onAbort(signal, () => reject(signal.reason));
    promise.then(resolve, reject).finally(release);
  });
}

/** Calls the listener when the signal aborts, or now if it has. Returns the function that stops listening. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  // One signal may stop a task for each peer, and Node would take more than ten listeners for a leak.
  setMaxListeners(0, signal);
  if (signal.aborted) listener();
  else signal.addEventListener('abort', listener, { once: true });
  return () => signal.removeEventListener('abort', listener);
}

export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let timer: NodeJS.Timeout;
  const elapsed = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, ms);
  });
  return abortable(elapsed, signal).finally(() => clearTimeout(timer));
}

/** The promise's value, or undefined if that takes too long. */
export function within<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(undefined), ms);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Like `within`, but a stall of this process, however long, uses up only a quarter of a second of the time. */
export async function withinRunningTime<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  const boxed = promise.then((value) => ({ value }));
  for (let left = ms; left > 0; left -= LIVENESS.lateMs) {
    const result = await within(Math.min(left, LIVENESS.lateMs), boxed);
    if (result) return result.value;
  }
  return undefined;
}

/** Asks, eagerly at first, until the answer is yes or the time is up. */
export async function pollUntil(
  check: () => Promise<boolean>,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<boolean> {
  const deadline = now() + timeoutMs;
  for (let pause = 2; !(await check()); pause = Math.min(pause * 1.5, 50)) {
    if (now() >= deadline) return false;
    await sleep(pause, signal);
  }
  return true;
}

export interface Locks {
  /** Runs the task once all earlier ones under the same key have ended. */
  hold<T>(key: string, task: () => Promise<T>, signal?: AbortSignal): Promise<T>;
  isHeld(key: string): boolean;
  /** Resolves when the tasks queued under that key so far have ended. */
  settled(key: string): Promise<unknown>;
}

export function createLocks(): Locks {
  const tails = new Map<string, Promise<unknown>>();
  return {
    hold(key, task, signal) {
      const earlier = tails.get(key) ?? Promise.resolve();
      const result = abortable(earlier, signal).then(task);
      const tail = Promise.allSettled([earlier, result]).then(() => {
        if (tails.get(key) === tail) tails.delete(key);
      });
      tails.set(key, tail);
      return result;
    },
    isHeld: (key) => tails.has(key),
    settled: async (key) => tails.get(key),
  };
}

/** Runs the task one at a time. Callers that arrive during a run share the next one, which sees all their changes. */
export function coalesce<T>(task: () => Promise<T>): () => Promise<T> {
  let running: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  return () => {
    if (next) return next;
    next = running.then(() => {
      next = undefined;
      return task();
    });
    running = Promise.allSettled([next]);
    return next;
  };
}

/** A sleep that `ring` ends early. If nobody is asleep, the ring ends the next sleep instead. */
export interface Alarm {
  sleep(ms: number, signal: AbortSignal): Promise<void>;
  ring(): void;
}

export function createAlarm(): Alarm {
  let ring: () => void;
  const arm = (): Promise<void> =>
    new Promise((resolve) => {
      ring = resolve;
    });
  let rung = arm();
  return {
    async sleep(ms, signal) {
      await abortable(within(ms, rung), signal).finally(() => {
        ring();
        rung = arm();
      });
    },
    ring: () => ring(),
  };
}

/** A controller that also aborts with its parent. Abort it when done, so that the parent lets go of it. */
export function childController(parent: AbortSignal): AbortController {
  const child = new AbortController();
  onAbort(
    child.signal,
    onAbort(parent, () => child.abort(parent.reason)),
  );
  return child;
}

export function createChangeEmitter(): { onChange(listener: () => void): void; emit(): void } {
  const listeners: (() => void)[] = [];
  return {
    onChange: (listener) => void listeners.push(listener),
    emit() {
      for (const listener of listeners) listener();
    },
  };
}
