// Monitors run `status` all the time, and it is quickest with no option parser and no WebSocket.

import { once } from 'node:events';
import { connect } from 'node:net';
import { STATUS_SOCKET } from '../common/paths.ts';
import type { Results } from '../daemon/local-protocol.ts';
import { print, printJson } from './output.ts';
import { formatStatus } from './status-text.ts';

const TIMEOUT_MS = 10_000;

/** On any failure it prints nothing and gives false. The ordinary `status` then starts the daemon, or says what is wrong. */
export async function printStatusQuickly(json: boolean): Promise<boolean> {
  const result = await fetchStatus().catch(() => undefined);
  if (result && json) printJson(result);
  else if (result) print(formatStatus(result, Date.now()));
  return result !== undefined;
}

async function fetchStatus(): Promise<Results['status'] | undefined> {
  const socket = connect(STATUS_SOCKET).setEncoding('utf8');
  socket.setTimeout(TIMEOUT_MS, () => socket.destroy());
  socket.write('GET /status HTTP/1.0\r\n\r\n');
  let reply = '';
  socket.on('data', (chunk) => {
    reply += chunk;
  });
  await once(socket, 'close');
  const [head = '', body = ''] = reply.split('\r\n\r\n');
  return head.startsWith('HTTP/1.1 200') ? JSON.parse(body) : undefined;
}
