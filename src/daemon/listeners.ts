import { once } from 'node:events';
import type { Server } from 'node:net';
import { formatEndpoint } from '../common/address.ts';
import { CONNECTIONS } from '../common/durations.ts';
import { errnoOf } from '../common/errors.ts';
import { type Log, orLog } from '../common/report.ts';

export interface Listeners {
  /** Listens on exactly these addresses, and keeps trying any that the host does not have yet. */
  listenAs(self: { readonly addresses: readonly string[] }): Promise<void>;
}

/** A server on one port of each of some addresses. `purpose` is for the log, as in "for peers". */
export function createListeners(port: number, purpose: string, createServer: () => Server, log: Log): Listeners {
  const servers = new Map<string, Server>();

  async function bind(server: Server, address: string, lastErrno?: string): Promise<void> {
    const endpoint = formatEndpoint({ address, port });
    try {
      await once(server.listen({ host: address, port }), 'listening');
      server.on('error', orLog(log, `accept a call on ${endpoint}`));
      log.info(`Listening ${purpose} on ${endpoint}`);
    } catch (error) {
      const errno = errnoOf(error);
      // The kernel has no IPv6.
      if (errno === 'EAFNOSUPPORT') return;
      // tailscaled reports an address a moment before it is on the interface, so that error is not worth a warning.
      if (errno !== lastErrno && errno !== 'EADDRNOTAVAIL')
        log.warn(`Cannot listen on ${endpoint} (${errno}); still trying`);
      setTimeout(() => servers.get(address) === server && bind(server, address, errno), CONNECTIONS.rebindMs);
    }
  }

  return {
    async listenAs({ addresses }) {
      for (const [address, server] of servers) {
        if (addresses.includes(address)) continue;
        servers.delete(address);
        server.close();
      }
      for (const address of addresses.filter((candidate) => !servers.has(candidate))) {
        const server = createServer();
        servers.set(address, server);
        await bind(server, address);
      }
    },
  };
}
