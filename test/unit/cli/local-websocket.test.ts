import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect, createServer as createRawServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocketServer } from 'ws';
import { openLocalWebSocket } from '../../../src/cli/local-websocket.ts';

async function listen(server: Server) {
  const folder = mkdtempSync(`${tmpdir()}/websocket-`);
  await once(server.listen(`${folder}/socket`), 'listening');
  onTestFinished(() => {
    server.close();
    rmSync(folder, { recursive: true });
  });
  return `${folder}/socket`;
}

/** The daemon's own library. It sends each message back, and closes after "end". */
function echoServer() {
  const server = createServer();
  new WebSocketServer({ server }).on('connection', (client) =>
    client.on('message', (data) => (String(data) === 'end' ? client.close() : client.send(String(data)))),
  );
  return listen(server);
}

function talk(path: string, messages: string[], timeoutMs = 60_000) {
  return new Promise<{ heard: string[]; wasOpen: boolean; error?: Error }>((resolve) => {
    const [heard, state] = [[] as string[], { wasOpen: false }];
    const socket = openLocalWebSocket(path, timeoutMs, {
      onOpen() {
        state.wasOpen = true;
        for (const message of [...messages, 'end']) socket.send(message);
      },
      onMessage: (text) => heard.push(text),
      onClose: (error) => resolve({ heard, ...state, error }),
    });
  });
}

test('messages of every kind of length go both ways', async () => {
  const messages = [0, 1, 125, 126, 127, 65_535, 65_536, 1_000_000].map((length) => 'x'.repeat(length));
  messages.push('é'.repeat(63));
  expect(await talk(await echoServer(), messages)).toEqual({ heard: messages, wasOpen: true });
});

test('replies may come a byte at a time', async () => {
  const target = await echoServer();
  const slow = createRawServer(async (client) => {
    client.on('error', () => undefined);
    for await (const piece of client.pipe(connect(target))) {
      for (const byte of piece) await setImmediate(client.write(Buffer.of(byte)));
    }
  });
  const messages = ['één', 'x'.repeat(200)];
  expect((await talk(await listen(slow), messages)).heard).toEqual(messages);
});

test('a refusal, silence and a missing socket each end it unopened', async () => {
  const refusing = await listen(createServer((_, response) => response.writeHead(426).end()));
  expect(await talk(refusing, [])).toEqual({ heard: [], wasOpen: false });
  expect(await talk(await listen(createRawServer((client) => client.resume())), [], 10)).toEqual({
    heard: [],
    wasOpen: false,
  });
  expect(await talk(`${refusing}-not`, [])).toMatchObject({ wasOpen: false, error: { code: 'ENOENT' } });
});
