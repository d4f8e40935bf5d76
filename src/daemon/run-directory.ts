import { once } from 'node:events';
import { chown, mkdir } from 'node:fs/promises';
import { connect } from 'node:net';
import { WirescaleError } from '../common/errors.ts';
import { ADMIN_GROUP, CONTROL_SOCKET, RUN_DIR, STATUS_SOCKET } from '../common/paths.ts';
import { run } from '../host/programs.ts';

/** Makes sure that this is the only daemon, and that it has its folder. */
export async function claimRunDirectory({ withControlSocket }: { withControlSocket: boolean }): Promise<void> {
  if ((await isListening(STATUS_SOCKET)) || (withControlSocket && (await isListening(CONTROL_SOCKET)))) {
    throw new WirescaleError('daemon-running', 'The daemon is already running.', {
      hint: 'To run it by hand instead, first end that one with "wirescale daemon stop".',
    });
  }
  process.umask(0o022);
  await mkdir(RUN_DIR, { recursive: true, mode: 0o755 });
}

/** Where the group does not exist, the socket stays root's alone. */
export async function giveSocketToAdmins(): Promise<void> {
  const [, , gid] = (await run('getent', ['group', ADMIN_GROUP]).catch(() => '')).split(':');
  if (gid) await chown(CONTROL_SOCKET, 0, Number(gid));
}

async function isListening(path: string): Promise<boolean> {
  const socket = connect(path);
  const connected = await once(socket, 'connect').then(
    () => true,
    () => false,
  );
  socket.destroy();
  return connected;
}
