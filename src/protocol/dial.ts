import { randomInt } from 'node:crypto';
import { connect } from 'node:net';
import { WebSocket } from 'ws';
import { type Endpoint, familyOf, formatEndpoint } from '../common/address.ts';
import { abortable, childController, sleep, within } from '../common/async.ts';
import { CONNECTIONS } from '../common/durations.ts';
import { errnoOf, messageOf, WirescaleError } from '../common/errors.ts';
import type { Log } from '../common/report.ts';
import { printable } from '../common/text.ts';
import { CONTROL_PORT } from '../routing/numbers.ts';
import type { Pair } from '../tailnet/identity.ts';
import type { LocalApi } from '../tailnet/local-api.ts';
import { MAX_FRAME_BYTES, SUBPROTOCOL } from './limits.ts';
import { type Purpose, type Wire, wireOver } from './wire.ts';

/** Calls a peer's daemon. A failure says which of the usual causes it is. */
export type Dial = (pair: Pair, purpose: Purpose, signal: AbortSignal) => Promise<Wire>;

/** Only root can bind these ports. NFS clients use the same range, since few services listen in it. */
const SOURCE_PORTS = { min: 665, max: 1023 } as const;
const PORT_TRIES = 50;

/** A peer whose ACLs do not open our own port is called on `fallbackPort`, if there is one. */
export function createDialer(api: LocalApi, log: Log, fallbackPort?: number): Dial {
  async function dialPort(pair: Pair, purpose: Purpose, port: number, signal: AbortSignal): Promise<Wire> {
    const timeoutMs = pair.peer.online ? CONNECTIONS.dialMs : CONNECTIONS.dialOfflineMs;
    const { from, to } = chooseAddresses(pair);
    for (let tries = 1; ; tries++) {
      const socket = call(from, { address: to, port }, purpose);
      const opened = new Promise<Wire>((resolve, reject) => {
        socket.once('open', () => resolve(wireOver(socket, purpose, port === CONTROL_PORT, log))).on('error', reject);
      });
      try {
        const wire = await abortable(within(timeoutMs, opened), signal);
        if (wire) return wire;
        socket.terminate();
        throw (await abortable(api.ping(to, 1000), signal)) ? blocked(pair) : unreachable(pair);
      } catch (error) {
        socket.terminate();
        if (!isPortTaken(error) || tries === PORT_TRIES) throw explain(error, pair);
      }
    }
  }

  return async (pair, purpose, signal) => {
    if (!fallbackPort) return dialPort(pair, purpose, CONTROL_PORT, signal);
    const race = childController(signal);
    const usual = dialPort(pair, purpose, CONTROL_PORT, race.signal);
    const fallback = sleep(CONNECTIONS.fallbackPortAfterMs, race.signal).then(() =>
      dialPort(pair, purpose, fallbackPort, race.signal),
    );
    // If both fail, the usual port's error is the one that explains why.
    return Promise.any([usual, fallback])
      .catch(() => usual)
      .finally(() => race.abort());
  };
}

export function isPortTaken(error: unknown): boolean {
  return ['EADDRINUSE', 'EADDRNOTAVAIL'].includes(errnoOf(error) ?? '');
}

function chooseAddresses(pair: Pair): { from: string; to: string } {
  for (const to of pair.peer.addresses) {
    const from = pair.self.addresses.find((address) => familyOf(address) === familyOf(to));
    if (from) return { from, to };
  }
  throw unreachable(pair);
}

function call(localAddress: string, to: Endpoint, purpose: Purpose): WebSocket {
  const localPort = randomInt(SOURCE_PORTS.min, SOURCE_PORTS.max + 1);
  return new WebSocket(`ws://${formatEndpoint(to)}/${purpose}`, SUBPROTOCOL, {
    maxPayload: MAX_FRAME_BYTES,
    perMessageDeflate: false,
    createConnection: () => connect({ host: to.address, port: to.port, localAddress, localPort }),
  });
}

function explain(error: unknown, pair: Pair): WirescaleError {
  const { peer } = pair;
  if (error instanceof WirescaleError) return error;
  if (errnoOf(error) === 'ECONNREFUSED') {
    return new WirescaleError('peer-has-no-daemon', `No wirescale daemon is listening on ${peer.name}.`, {
      hint: `Install wirescale there, or start it: "systemctl start wirescaled". A firewall that rejects TCP port ${CONTROL_PORT} looks the same.`,
    });
  }
  if (errnoOf(error)?.startsWith('E')) return unreachable(pair, errnoOf(error));
  const reason = printable(messageOf(error), 100);
  return new WirescaleError('protocol-error', `${peer.name} did not accept the call: ${reason}.`, {
    hint: `See "journalctl -u wirescaled" on ${peer.name}, and compare "wirescale --version" on both hosts.`,
  });
}

function blocked({ self, peer }: Pair): WirescaleError {
  const message = `${peer.name} is on the tailnet, but its TCP port ${CONTROL_PORT} does not answer.`;
  return new WirescaleError('peer-blocked', message, {
    hint: `Allow tcp:${CONTROL_PORT} from ${self.name} to ${peer.name} in the tailnet's ACLs, and check shields-up and the firewall on ${peer.name}.`,
  });
}

export function unreachable({ peer }: Pair, errno?: string): WirescaleError {
  const message = peer.online
    ? `Cannot reach ${peer.name} over the tailnet${errno ? ` (${errno})` : ''}.`
    : `${peer.name} is offline.`;
  return new WirescaleError('peer-unreachable', message, {
    hint: `Try again once "tailscale ping ${peer.name}" gets an answer.`,
  });
}
