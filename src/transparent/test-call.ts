// A real TCP exchange through a transparent tunnel. Heartbeats stop at WireGuard; this crosses both hosts' firewalls.
import { randomInt } from 'node:crypto';
import { connect, type Socket } from 'node:net';
import * as z from 'zod/mini';
import { parseJson, portSchema } from '../common/schemas.ts';
import { isPortTaken } from '../protocol/dial.ts';
import { CONTROL_PORT, TEST_PORTS } from '../routing/numbers.ts';
import type { Lane } from '../tailnet/policy.ts';

/** Time for one lost packet each way. */
const TIMEOUT_MS = 2500;
const PORT_TRIES = 5;
const MAX_REPLY_BYTES = 1200;

const replySchema = z.object({ ports: z.array(portSchema) });

export function isTestCall({ remotePort = 0 }: Socket): boolean {
  return remotePort >= TEST_PORTS[0] && remotePort <= TEST_PORTS[1];
}

/** The reply names the ports that must stay on Tailscale. Without any to give, the test is made to fail. */
export function answerTestCall(socket: Socket, ports: readonly number[] | undefined): void {
  if (ports) socket.write(`${JSON.stringify({ ports })}\n`);
  setTimeout(() => socket.destroy(), ports ? TIMEOUT_MS : 0).unref();
}

/** The peer's ports, or undefined if the exchange did not get through. */
export async function makeTestCall({ self, peer }: Lane): Promise<number[] | undefined> {
  for (let tries = 0; tries < PORT_TRIES; tries++) {
    const socket = connect({
      host: peer,
      port: CONTROL_PORT,
      localAddress: self,
      localPort: randomInt(TEST_PORTS[0], TEST_PORTS[1] + 1),
    });
    const timer = setTimeout(() => socket.destroy(), TIMEOUT_MS);
    try {
      return parseJson(replySchema, await readLine(socket))?.ports;
    } catch (error) {
      if (!isPortTaken(error)) return undefined;
    } finally {
      clearTimeout(timer);
      // A reset leaves no TIME-WAIT to hold one of so few ports.
      if (!socket.destroyed) socket.resetAndDestroy();
    }
  }
  return undefined;
}

function readLine(socket: Socket): Promise<string> {
  return new Promise((resolve, reject) => {
    let text = '';
    socket.on('error', reject).on('close', () => resolve(''));
    socket.on('data', (chunk) => {
      text += chunk;
      if (text.includes('\n') || text.length > MAX_REPLY_BYTES) resolve(text);
    });
  });
}
