import { once } from 'node:events';
import { chmod, rm } from 'node:fs/promises';
import { createServer, type ServerResponse } from 'node:http';
import { type WebSocket, WebSocketServer } from 'ws';
import { onAbort } from '../common/async.ts';
import { CONNECTIONS } from '../common/durations.ts';
import { toWirescaleError, WirescaleError } from '../common/errors.ts';
import { MAX_REQUEST_KIB } from '../common/paths.ts';
import {
  type Log,
  logFailure,
  newRequestId,
  type Operation,
  orLog,
  ownOperation,
  type Reporter,
} from '../common/report.ts';
import { parseJson } from '../common/schemas.ts';
import type { Tasks } from '../common/tasks.ts';
import { type Command, type Reply, type Request, requestSchema } from './local-protocol.ts';

const MAX_CONNECTIONS = 256;

const READ_ONLY_COMMANDS: readonly Command[] = ['status', 'history', 'metrics', 'pid'];

export interface LocalServerOptions {
  /** A socket that systemd made, or the path of one to make. */
  readonly socket: { readonly fd: number } | { readonly path: string; readonly setOwner?: () => Promise<void> };
  readonly readOnly: boolean;
  readonly execute: (request: Request, operation: Operation) => Promise<unknown>;
  readonly tasks: Tasks;
  readonly log: Log;
}

/** Serves the CLI. Who may connect is up to the socket's permissions. Gives the function that stops it. */
export async function serveLocally(options: LocalServerOptions): Promise<() => void> {
  const { socket, readOnly } = options;
  // Each connection gets one request, so that the limit on connections also limits the work.
  const used = new WeakSet<object>();
  const server = createServer((request, response) => {
    const isStatus = request.method === 'GET' && request.url === '/status' && !used.has(request.socket);
    used.add(request.socket);
    if (isStatus) options.tasks.run(() => serveStatus(response, options));
    else response.writeHead(426).end();
  });
  const maxPayload = MAX_REQUEST_KIB[readOnly ? 'status' : 'control'] * 1024;
  const sockets = new WebSocketServer({ noServer: true, maxPayload, clientTracking: false });
  server.maxConnections = MAX_CONNECTIONS;
  server.setTimeout(CONNECTIONS.localRequestMs);
  server.on('upgrade', (request, stream, head) =>
    sockets.handleUpgrade(request, stream, head, (client) => serveClient(client, options)),
  );

  if ('fd' in socket) {
    await once(server.listen({ fd: socket.fd }), 'listening');
  } else {
    await rm(socket.path, { force: true });
    // Connecting needs write permission, which the daemon's umask withholds until the chmod.
    await once(server.listen(socket.path), 'listening');
    await socket.setOwner?.();
    await chmod(socket.path, readOnly ? 0o666 : 0o660);
  }
  server.on('error', (error) => logFailure(options.log, error));
  return () => void server.close();
}

/** Version 2.1.0's command asks for `status` by plain HTTP. After a 500, it asks again by WebSocket and gets the error. */
async function serveStatus(response: ServerResponse, { execute, tasks, log }: LocalServerOptions): Promise<void> {
  const result = await execute({ command: 'status' }, ownOperation(log, tasks.signal)).catch(orLog(log, 'give status'));
  if (result) response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(result));
  else response.writeHead(500).end();
}

function serveClient(client: WebSocket, { readOnly, execute, tasks, log: daemonLog }: LocalServerOptions): void {
  const id = newRequestId();
  const log = daemonLog.child({ request: id });
  const reply = (message: Reply): void => client.send(JSON.stringify(message));
  const report: Reporter = {
    step(message, fields) {
      log.info(message, fields);
      reply({ id, type: 'step', message });
    },
    warn(message, fields) {
      log.warn(message, fields);
      reply({ id, type: 'warning', message });
    },
  };

  async function serve(text: string): Promise<void> {
    const cancellation = new AbortController();
    // A second message is Ctrl-C; the CLI stays to hear how the rollback went.
    const cancel = (): void => cancellation.abort(interrupted());
    client.on('message', cancel).on('close', cancel);
    const release = onAbort(tasks.signal, () => cancellation.abort(tasks.signal.reason));
    try {
      const result = await execute(admit(text, readOnly), { id, report, signal: cancellation.signal });
      reply({ id, type: 'result', result });
    } catch (error) {
      // Any user can call the read-only socket, and must not be able to fill the journal.
      if (readOnly) orLog(log, 'serve the read-only socket')(error);
      else logFailure(log, error);
      const { code, message, hint } = toWirescaleError(error);
      reply({ id, type: 'error', code, message, hint });
    } finally {
      release();
      client.close();
    }
  }

  const silence = setTimeout(() => client.terminate(), CONNECTIONS.localRequestMs);
  client.on('error', orLog(log, 'talk to the command')).on('close', () => clearTimeout(silence));
  client.once('message', (data) => {
    clearTimeout(silence);
    tasks.run(() => serve(data.toString()));
  });
}

function admit(text: string, readOnly: boolean): Request {
  const request = parseJson(requestSchema, text);
  if (!request) {
    throw new WirescaleError('usage', 'The daemon does not understand this request.', {
      hint: 'If wirescale was just updated, restart the daemon: "systemctl restart wirescaled".',
    });
  }
  if (readOnly && !READ_ONLY_COMMANDS.includes(request.command)) {
    throw new WirescaleError('permission-denied', 'This socket only reports status.', {
      hint: 'Use the control socket.',
    });
  }
  return request;
}

function interrupted(): WirescaleError {
  return new WirescaleError('interrupted', 'Interrupted; what had been done is undone.', {
    hint: 'Run the command again when ready.',
  });
}
