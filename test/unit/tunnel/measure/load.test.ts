import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { expect, test } from 'vitest';
import { Stream } from '../../../../src/protocol/streams.ts';
import { runLoad } from '../../../../src/tunnel/measure/load.ts';

test('where nothing but the generator limits the load, it says so; and it stops sending by itself', async () => {
  const path = `${tmpdir()}/wirescale-load-${process.pid}.sock`;
  const server = createServer().listen(path);
  const accepted = new Promise<Stream>((resolve) => server.on('connection', (socket) => resolve(new Stream(socket))));
  await once(server, 'listening');
  const sender = new Stream(connect(path));
  const receiver = await accepted;
  const run = (stream: Stream, sends: boolean) =>
    runLoad(stream, { sends, receives: !sends, ms: 400 }, new AbortController().signal);

  const [sent, received] = await Promise.all([run(sender, true), run(receiver, false)]);
  expect([sent.bitsPerSecond, received.isSaturated]).toEqual([[0, 0], true]);
  expect(Math.min(...received.bitsPerSecond)).toBeGreaterThan(0);
  for (let before = 0; receiver.received > before; await new Promise((resolve) => setTimeout(resolve, 100)))
    before = receiver.received;
  for (const { socket } of [sender, receiver]) socket.destroy();
  server.close();
});
