import { existsSync } from 'node:fs';
import { WebSocket } from 'ws';
import { errnoOf, isErrorCode, SEE_THE_LOG, toWirescaleError, WirescaleError } from '../common/errors.ts';
import { ADMIN_GROUP, CONTROL_SOCKET, EXIT_ROLE_DIR, MAX_REQUEST_KIB, STATUS_SOCKET } from '../common/paths.ts';
import { newRequestId, type Reporter } from '../common/report.ts';
import type { Command, Reply, RequestOf, Results } from '../daemon/local-protocol.ts';
import { printStep, printWarning, spin } from './output.ts';

/** Long enough for systemd to start the daemon on a slow machine. */
const CONNECT_TIMEOUT_MS = 30_000;

export interface Outcome<C extends Command> {
  readonly id: string;
  readonly result: Results[C];
}

/** Sends one request and prints its progress. The first Ctrl-C asks the daemon to undo it; a second one just leaves. */
export async function ask<C extends Command>(request: RequestOf<C>, path = CONTROL_SOCKET): Promise<Outcome<C>> {
  const text = JSON.stringify(request);
  const limit = MAX_REQUEST_KIB[path === STATUS_SOCKET ? 'status' : 'control'];
  if (Buffer.byteLength(text) > limit * 1024) {
    throw new WirescaleError('usage', `These names are more than the ${limit} KiB that the daemon takes at once.`, {
      hint: path === STATUS_SOCKET ? 'Give fewer at a time, or run this with sudo.' : 'Give fewer at a time.',
    });
  }
  const socket = new WebSocket(`ws+unix:${path}`, { handshakeTimeout: CONNECT_TIMEOUT_MS, perMessageDeflate: false });
  const stopSpinning = spin();
  const cancel = (): void => socket.send('cancel');

  return new Promise<Outcome<C>>((resolve, reject) => {
    socket.on('open', () => {
      socket.send(text);
      process.once('SIGINT', cancel);
    });
    socket.on('message', (message) => {
      const reply = JSON.parse(String(message)) as Reply<Results[C]>;
      if (reply.type === 'result') resolve(reply);
      else if (reply.type === 'error') {
        reject(new WirescaleError(isErrorCode(reply.code) ? reply.code : 'internal', reply.message, reply));
      } else (reply.type === 'step' ? printStep : printWarning)(reply.id, reply.message);
    });
    socket.on('error', (error) => reject(explain(error))).on('close', () => reject(explain(undefined)));
  }).finally(() => {
    stopSpinning();
    process.off('SIGINT', cancel);
    socket.terminate();
  });
}

/** A read-only request. It tries the control socket first, since only that one makes systemd start the daemon. */
export function query<C extends 'status' | 'history' | 'metrics' | 'pid'>(request: RequestOf<C>): Promise<Outcome<C>> {
  return ask<C>(request).catch((error: unknown) => {
    if (error instanceof WirescaleError && error.code === 'permission-denied') return ask<C>(request, STATUS_SOCKET);
    throw error;
  });
}

/** For a request that must work without a daemon. If none runs, root carries it out in this process. */
export async function askOrRunLocally<C extends Command>(
  request: RequestOf<C>,
  ways = { ask, runLocally },
): Promise<Outcome<C>> {
  try {
    return await ways.ask<C>(request);
  } catch (error) {
    if (toWirescaleError(error).code !== 'daemon-unavailable' || process.geteuid?.() !== 0) throw error;
    return ways.runLocally<C>(request).catch((refusal: unknown) => {
      if (toWirescaleError(refusal).code !== 'daemon-running') throw refusal;
      // There is a daemon after all. Either it has failed to answer, or it has started meanwhile.
      if (!isDaemonAbsent(error)) throw error;
      return ways.ask<C>(request);
    });
  }
}

export async function runLocally<C extends Command>(request: RequestOf<C>): Promise<Outcome<C>> {
  const { runAlone } = await import('../daemon/main.ts');
  const id = newRequestId();
  const report: Reporter = { step: (message) => printStep(id, message), warn: (message) => printWarning(id, message) };
  return { id, result: (await runAlone(request, { id, report, signal: new AbortController().signal })) as Results[C] };
}

/** For `.catch()`, where it is fine if no daemon runs. */
export function unlessDaemonAbsent(error: unknown): undefined {
  if (!isDaemonAbsent(error)) throw error;
}

function isDaemonAbsent(error: unknown): boolean {
  return error instanceof Error && ['ENOENT', 'ECONNREFUSED'].includes(errnoOf(error.cause) ?? '');
}

function explain(cause: unknown): WirescaleError {
  const errno = errnoOf(cause);
  if (errno === 'EACCES') {
    return new WirescaleError('permission-denied', 'You may not change tunnels.', {
      hint: `Run this with sudo, or join the ${ADMIN_GROUP} group.`,
    });
  }
  if (errno === 'ENOENT' || errno === 'ECONNREFUSED') {
    const killSwitch = existsSync(`${EXIT_ROLE_DIR}/role.json`)
      ? ' An exit node is still set, and may be blocking traffic: "wirescale exit-node --stop" lifts that.'
      : '';
    return new WirescaleError('daemon-unavailable', `The wirescale daemon is not running.${killSwitch}`, {
      cause,
      hint: 'Start it with "sudo systemctl start wirescaled", or without systemd with "sudo wirescale daemon start".',
    });
  }
  return new WirescaleError('daemon-unavailable', 'The wirescale daemon did not answer, or stopped in the middle.', {
    cause,
    hint: `When it starts again it clears whatever was half done. ${SEE_THE_LOG}`,
  });
}
