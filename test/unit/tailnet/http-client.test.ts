import { once } from 'node:events';
import { createServer } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { createHttpClient } from '../../../src/tailnet/http-client.ts';

const OK = 'HTTP/1.0 200 OK\r\nTailscale-Version: 1.2.3\r\n\r\n';
const QUESTION = { method: 'GET', path: 'prefs', timeoutMs: 30_000, isPolled: true };

/** Answers each call with the next reply, in pieces of that size. */
async function clientOf(replies: string[], pieceBytes: number, { hangsUp = true } = {}) {
  const path = `\0wirescale-test-${crypto.randomUUID()}`;
  const server = createServer(async (socket) => {
    const reply = replies.shift();
    socket.on('error', () => undefined).resume();
    for (let start = 0; start < reply.length; start += pieceBytes)
      await setImmediate(socket.write(reply.slice(start, start + pieceBytes)));
    if (hangsUp) socket.end();
  });
  await once(server.listen(path), 'listening');
  onTestFinished(() => void server.close());
  return createHttpClient(() => path);
}

test.for([
  [1, 'ab'],
  [100_000, 'ab'.repeat(100_000)],
])('in pieces of %i bytes, a body is the last one only if every byte is', async ([pieceBytes, text]) => {
  const texts = [text, text, `${text}c`, text, `${text.slice(0, -1)}x`, `x${text}`, '', text];
  const client = await clientOf(
    texts.map((each) => OK + each),
    pieceBytes,
  );
  const replies = [];
  for (const _ of texts) replies.push(await client.ask(QUESTION));
  expect(replies[0]).toMatchObject({ status: 200, version: '1.2.3' });
  expect(replies.map(({ body }) => String(body))).toEqual(texts);
  expect(replies.flatMap(({ body }, index) => (body === replies[index - 1]?.body ? index : []))).toEqual([1]);
});

test.for(['', 'HTTP/1.0 200 OK\r\n', 'HTTP/1.0 200 OK\r\nContent-Length: 3\r\n\r\nab', 'nonsense\r\n\r\n'])(
  'the reply %j is an error',
  async (reply) => {
    await expect((await clientOf([reply], 100)).ask(QUESTION)).rejects.toThrow();
  },
);

test('a stream gives its first line, and a reply that never ends times out', async () => {
  const client = await clientOf([`${OK}one\ntwo\n`, `${OK}one`], 5, { hangsUp: false });
  expect(String((await client.ask({ ...QUESTION, isStream: true })).body)).toBe('one');
  await expect(client.ask({ ...QUESTION, timeoutMs: 50 })).rejects.toThrow('does not answer');
});
