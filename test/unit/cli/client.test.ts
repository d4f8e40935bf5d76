import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test, vi } from 'vitest';
import { type WebSocket, WebSocketServer } from 'ws';
import { ask, askOrRunLocally } from '../../../src/cli/client.ts';
import { WirescaleError } from '../../../src/common/errors.ts';
import { STATUS_SOCKET } from '../../../src/common/paths.ts';
import { scratchFolder } from '../scratch.ts';

const RESULT = '{"type":"result","result":1}';

/** Gives the path of a daemon that answers each request in that way. */
async function daemonThat(answer: (client: WebSocket) => void) {
  const path = `${scratchFolder()}/socket`;
  const server = createServer();
  new WebSocketServer({ server }).on('connection', (client) => client.on('message', () => answer(client)));
  await once(server.listen(path), 'listening');
  onTestFinished(() => void server.close());
  return path;
}

test('a reply may come after a ping, and in fragments', async () => {
  const path = await daemonThat((client) => {
    client.ping();
    client.send(RESULT.slice(0, 9), { fin: false });
    client.send(RESULT.slice(9));
  });
  expect(await ask({ command: 'pid' }, path)).toMatchObject({ result: 1 });
});

test('a daemon that hangs up is said not to answer, and one that has started meanwhile is asked', async () => {
  const asRoot = vi.spyOn(process, 'geteuid').mockReturnValue(0);
  onTestFinished(() => asRoot.mockRestore());
  const runLocally = () => Promise.reject(new WirescaleError('daemon-running', 'It is already running.', { hint: '' }));
  const askInTurn = (...paths: string[]) =>
    askOrRunLocally({ command: 'sync' }, { runLocally, ask: (request) => ask(request, paths.shift()) });
  await expect(askInTurn(await daemonThat((client) => client.terminate()))).rejects.toThrow('did not answer');
  const started = await daemonThat((client) => client.send(RESULT));
  expect(await askInTurn(`${scratchFolder()}/none`, started)).toMatchObject({ result: 1 });
});

test("more names than a socket takes get an error with that socket's limit, before any call", async () => {
  const status = (count: number, path: string) =>
    ask({ command: 'status', names: Array(count).fill('some-host') }, path);
  const path = await daemonThat((client) => client.send(RESULT));
  expect(await status(600, path)).toMatchObject({ result: 1 });
  await expect(status(600, STATUS_SOCKET)).rejects.toThrow('4 KiB');
  await expect(status(100_000, path)).rejects.toThrow('1024 KiB');
});
