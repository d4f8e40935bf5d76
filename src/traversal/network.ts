import { lookup } from 'node:dns/promises';
import { type Endpoint, splitHostPort } from '../common/address.ts';
import { within } from '../common/async.ts';
import type { Reconcile } from '../host/reconciler.ts';
import type { Survey } from '../host/survey.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import type { Network } from './punch.ts';
import { openUdpSocket } from './udp.ts';

const LOOKUP_MS = 2000;

interface Dependencies {
  readonly survey: Survey;
  readonly tailnet: Tailnet;
  /** The reconciler keeps the packets of these ports out of every tunnel. */
  readonly ports: Set<number>;
  readonly reconcile: Reconcile;
}

/** The real network, as a punch needs it. */
export function createNetwork({ survey, tailnet, ports, reconcile }: Dependencies): Network {
  return {
    async openSocket(port) {
      const socket = await openUdpSocket(port);
      let isOpen = true;
      async function close(): Promise<void> {
        if (isOpen) ports.delete(socket.port);
        isOpen = false;
        await socket.close();
      }
      ports.add(socket.port);
      const failure = (await reconcile()).find(({ device }) => device === undefined);
      if (!failure) return { ...socket, close };
      await close();
      throw failure.error;
    },
    tidy: async () => void (await reconcile()),
    localAddresses: () => survey.localAddresses(),
    stunServers: async () => (await Promise.all((await tailnet.stunServers()).map(resolve))).flat(),
    lookUp: async (hostAndPort) => {
      const parts = splitHostPort(hostAndPort);
      return parts ? resolve(parts) : [];
    },
  };
}

async function resolve({ host, port }: { host: string; port: number }): Promise<Endpoint[]> {
  const answer = await within(LOOKUP_MS, lookup(host, { family: 4 })).catch(() => undefined);
  return answer?.family === 4 ? [{ address: answer.address, port }] : [];
}
