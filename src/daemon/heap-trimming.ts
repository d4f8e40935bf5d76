// V8 collects its old garbage only when more arrives, so a daemon that falls idle after a burst of work would keep it.
import { performance } from 'node:perf_hooks';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { HOST } from '../common/durations.ts';
import { type Log, orLog } from '../common/report.ts';
import { libc } from '../host/raw-sockets.ts';

const GROWTH_BYTES = 1024 * 1024;
/** The daemon counts as idle if its event loop has worked for less than this share of the time. */
const IDLE_UTILIZATION = 0.05;

/** Gives memory back to the kernel whenever the daemon has grown and is idle. */
export function releaseMemoryWhenIdle(log: Log): void {
  setFlagsFromString('--expose-gc');
  const collectGarbage: () => void = runInNewContext('gc');
  const trimHeap = findMallocTrim(log);
  let smallest = process.memoryUsage.rss();
  let utilization = performance.eventLoopUtilization();
  setInterval(() => {
    const isIdle = performance.eventLoopUtilization(utilization).utilization < IDLE_UTILIZATION;
    const resident = process.memoryUsage.rss();
    smallest = Math.min(smallest, resident);
    if (isIdle && resident > smallest + GROWTH_BYTES) {
      collectGarbage();
      trimHeap?.(0);
      smallest = process.memoryUsage.rss();
    }
    utilization = performance.eventLoopUtilization();
  }, HOST.trimHeapEveryMs).unref();
}

/** Only glibc has malloc_trim, so the lookup fails on musl, which gives memory back unasked. */
function findMallocTrim(log: Log): ((padding: number) => number) | undefined {
  try {
    return libc.func('int malloc_trim(size_t)');
  } catch (error) {
    return orLog(log, 'find malloc_trim')(error);
  }
}
