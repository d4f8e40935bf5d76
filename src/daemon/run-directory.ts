// Only one process at a time may manage the host: the daemon, or a command that works while no daemon runs.
//
// The manager has daemon.lock. A process tries for that lock only while it has queue.lock, and waits for queue.lock as
// long as it takes. A command keeps both to its end, so others wait for it. A daemon gives up queue.lock as soon as its
// sockets listen, so whoever finds daemon.lock taken knows that there is a daemon to talk to.
import { once } from 'node:events';
import { chown } from 'node:fs/promises';
import { connect } from 'node:net';
import { basename, join } from 'node:path';
import { ignoring, WirescaleError } from '../common/errors.ts';
import { ADMIN_GROUP, CONTROL_SOCKET, STATUS_SOCKET } from '../common/paths.ts';
import { type Log, orLog } from '../common/report.ts';
import { tryLock, waitForLock } from '../host/file-lock.ts';
import { run } from '../host/programs.ts';

export interface Claim {
  /** For a daemon whose sockets now listen. From here on, other claims fail instead of waiting. */
  admitOthers(): void;
  /** For a command that has ended. */
  release(): void;
}

/** Waits for any command or starting daemon that has the folder. Fails with `daemon-running` if a daemon has it. */
export async function claimRunDirectory(folder: string, say: (message: string) => void): Promise<Claim> {
  const leaveQueue = await waitForLock(join(folder, 'queue.lock'), () => say('Waiting for another wirescale process'));
  let unlock: (() => void) | undefined;
  function release(): void {
    unlock?.();
    leaveQueue();
  }
  try {
    unlock = await tryLock(join(folder, 'daemon.lock'));
    if (!unlock) throw daemonRunning();
    // Versions up to 2.1.0 take no lock.
    await refuseIfListening(join(folder, basename(STATUS_SOCKET)));
    return { admitOthers: leaveQueue, release };
  } catch (error) {
    release();
    throw error;
  }
}

export async function refuseIfListening(path: string): Promise<void> {
  const socket = connect(path);
  const connected = await once(socket, 'connect').catch(ignoring('ENOENT', 'ECONNREFUSED'));
  socket.destroy();
  if (connected) throw daemonRunning();
}

function daemonRunning(): WirescaleError {
  return new WirescaleError('daemon-running', 'The daemon is already running.', {
    hint: 'To run it by hand instead, first end that one with "wirescale daemon stop".',
  });
}

/** Where the group does not exist, the socket stays root's alone. */
export async function giveSocketToAdmins(log: Log): Promise<void> {
  const entry = await run('getent', ['group', ADMIN_GROUP]).catch(orLog(log, `find the group ${ADMIN_GROUP}`));
  const gid = entry?.split(':')[2];
  if (gid) await chown(CONTROL_SOCKET, 0, Number(gid));
}
