import { WirescaleError } from './errors.ts';
import { type Log, logFailure } from './report.ts';

/** The daemon's work in progress, so that stopping can roll it back rather than cut it off. */
export interface Tasks {
  /** Aborts when the daemon is told to stop. */
  readonly signal: AbortSignal;
  /** Logs the task's failure, unless that is just its signal aborting. */
  run(task: () => Promise<unknown>, signal?: AbortSignal): void;
  /** Aborts the signal, and resolves when every task has ended. */
  stop(): Promise<void>;
}

export function createTasks(log: Log): Tasks {
  const stopping = new AbortController();
  const running = new Set<Promise<unknown>>();
  return {
    signal: stopping.signal,
    run(task, signal = stopping.signal) {
      const ended: Promise<unknown> = task()
        .catch((error: unknown) => error === signal.reason || logFailure(log, error))
        .finally(() => running.delete(ended));
      running.add(ended);
    },
    async stop() {
      stopping.abort(
        new WirescaleError('daemon-unavailable', 'The daemon is stopping.', {
          hint: 'Try again once it has restarted.',
        }),
      );
      while (running.size > 0) await Promise.all(running);
    },
  };
}
