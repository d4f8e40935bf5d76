import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { SNAP_TAILSCALE_SOCKET, TAILSCALE_SOCKET } from '../common/paths.ts';

/**
 * Gives the function that says where tailscaled listens. While the usual socket has never been there, the snap's stands in
 * for it. That is decided for each request, since Tailscale may start, or be installed, after the daemon.
 */
export function locateSocket(configured: string, exists: (path: string) => boolean = existsSync): () => string {
  let isSettled = configured !== TAILSCALE_SOCKET;
  return () => {
    // A host can have both, and a restart of its tailscaled must not turn us to the snap's, which is another node.
    isSettled ||= exists(configured);
    return isSettled || !exists(dirname(SNAP_TAILSCALE_SOCKET)) ? configured : SNAP_TAILSCALE_SOCKET;
  };
}
