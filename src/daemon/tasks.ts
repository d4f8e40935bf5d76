import { setMaxListeners } from 'node:events';
import { WirescaleError } from '../common/errors.ts';
import type { Log } from '../common/report.ts';
import { logFailure } from './logger.ts';

/** The daemon's work in progress, so that stopping can roll it back rather than cut it off. */
export interface Tasks {
  /** Aborts when the daemon is told to stop. */
  readonly signal: AbortSignal;
  /** Logs the task's failure, if it has one. */
  run(task: () => Promise<unknown>): void;
  /** Aborts the signal, and resolves when every task has ended. */
  stop(): Promise<void>;
}

export function createTasks(log: Log): Tasks {
  const stopping = new AbortController();
  const running = new Set<Promise<unknown>>();
  setMaxListeners(0, stopping.signal);
  return {
    signal: stopping.signal,
    run(task) {
      const ended: Promise<unknown> = task()
        .catch((error: unknown) => error === stopping.signal.reason || logFailure(log, error))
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
