// Locks between processes, by flock(2). The kernel releases one when its holder dies. Node opens every file with
// O_CLOEXEC, so no hook or wireguard-go inherits one.
import { closeSync, openSync } from 'node:fs';
import { chmod, mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { now, sleep } from '../common/async.ts';
import { FILE_LOCK } from '../common/durations.ts';
import { ignoring } from '../common/errors.ts';
import { checked, libc } from './raw-sockets.ts';

const LOCK_EX = 2;
const LOCK_NB = 4;

const flock = libc.func('int flock(int, int)');

export type Unlock = () => void;

/** Takes the lock, or gives undefined if it is taken. */
export async function tryLock(path: string): Promise<Unlock | undefined> {
  // The folder also has the sockets, so it must be open to everyone whatever the umask is.
  if (await mkdir(dirname(path), { recursive: true, mode: 0o755 })) await chmod(dirname(path), 0o755);
  // Anyone who can open a file can lock it, so only its owner may.
  const fd = openSync(path, 'a', 0o600);
  try {
    checked(flock(fd, LOCK_EX | LOCK_NB));
    return () => closeSync(fd);
  } catch (error) {
    closeSync(fd);
    return ignoring('EAGAIN')(error);
  }
}

/** Waits for the lock. It polls, because a thread that is blocked in flock(2) would keep the process from exiting. */
export async function waitForLock(path: string, onLongWait?: () => void): Promise<Unlock> {
  let notifyAt = now() + FILE_LOCK.longWaitMs;
  for (;;) {
    const unlock = await tryLock(path);
    if (unlock) return unlock;
    if (now() >= notifyAt) {
      notifyAt = Number.POSITIVE_INFINITY;
      onLongWait?.();
    }
    await sleep(FILE_LOCK.retryMs);
  }
}
