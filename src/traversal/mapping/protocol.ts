import { once } from 'node:events';
import type { Socket } from 'node:net';
import type { Endpoint } from '../../common/address.ts';
import { PORT_MAPPING } from '../../common/durations.ts';
import { type Log, orLog } from '../../common/report.ts';
import { bindMarkedSocket, connectMarkedSocket } from '../../host/marked-socket.ts';
import { TAILSCALE_MARK } from '../../routing/numbers.ts';

/**
 * Tailscale may route the gateway's address to another site, and its own mark leads past that route. If the gateway's
 * link goes down meanwhile, a request must not leave by another.
 */
const TO_GATEWAY = { mark: TAILSCALE_MARK.value, staysOnLink: true };

export interface MappingRequest {
  readonly gateway: string;
  /** Our address on the gateway's LAN. */
  readonly client: string;
  readonly port: number;
  /** The public port that we would like. */
  readonly outerPort: number;
  /** Zero removes the mapping. */
  readonly seconds: number;
  /** 32 secret bytes that stay the same for this gateway, client and port. */
  readonly nonce: Buffer;
  /** Called before a mapping that never expires is asked for. */
  onPermanent(outerPort: number): Promise<void>;
  readonly log: Log;
}

export interface RouterMapping {
  readonly outer: Endpoint;
  readonly seconds: number;
}

/** One protocol for asking a router for a port. Gives undefined if the router refuses, or does not speak that protocol. */
export type MappingProtocol = (request: MappingRequest) => Promise<RouterMapping | undefined>;

/** Sends a datagram, again if need be, and gives the first reply from the gateway that `read` makes sense of. */
export async function askGateway<T>(
  { gateway, client, log }: MappingRequest,
  to: readonly Endpoint[],
  data: Buffer,
  read: (reply: Buffer) => T | undefined,
): Promise<T | undefined> {
  const logError = orLog(log, `ask the gateway ${gateway}`);
  const socket = bindMarkedSocket(4, 0, TO_GATEWAY).on('error', logError);
  const timers: NodeJS.Timeout[] = [];
  const send = (): void => {
    for (const { address, port } of to) socket.send(data, port, address, (error) => error && logError(error));
  };
  return new Promise<T | undefined>((resolve) => {
    // Otherwise UPnP's search would leave by main's default route, which may be another link's.
    socket.setMulticastInterface(client);
    socket.on('message', (reply, from) => {
      const result = from.address === gateway ? read(reply) : undefined;
      if (result !== undefined) resolve(result);
    });
    send();
    timers.push(
      ...PORT_MAPPING.resendAtMs.map((delay) => setTimeout(send, delay)),
      setTimeout(resolve, PORT_MAPPING.giveUpMs, undefined),
    );
  }).finally(() => {
    timers.forEach(clearTimeout);
    socket.close();
  });
}

export function connectToGateway({ hostname, port }: URL): Socket {
  return connectMarkedSocket({ address: hostname, port: Number(port || 80) }, TO_GATEWAY);
}

/** The source address that the kernel uses towards the gateway. */
export async function addressTowards(gateway: string): Promise<string> {
  const socket = bindMarkedSocket(4, 0, TO_GATEWAY);
  try {
    socket.connect(9, gateway);
    await once(socket, 'connect');
    return socket.address().address;
  } finally {
    socket.close();
  }
}
