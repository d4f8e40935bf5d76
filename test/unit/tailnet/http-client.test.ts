// The LocalAPI, behind servers and proxies that frame their replies in different ways.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { ask } from '../../../src/tailnet/http-client.ts';
import { createLocalApi } from '../../../src/tailnet/local-api.ts';
import { scratchFolder } from '../scratch.ts';

const OK = 'HTTP/1.1 200 OK\r\nTailscale-Version: 1.2.3\r\n';
const CHUNKED = `${OK}Transfer-Encoding: chunked\r\n\r\n`;

/** Answers each call with the next reply, a few bytes at a time. Gives the socket's path. */
async function serve(replies: string[], { hangsUp = true } = {}) {
  const path = `${scratchFolder()}/socket`;
  const server = createServer(async (socket) => {
    const reply = replies.shift();
    await once(
      socket.on('error', () => undefined),
      'data',
    );
    for (let start = 0; start < reply.length; start += 5)
      await setImmediate(socket.write(reply.slice(start, start + 5)));
    if (hangsUp) socket.end();
  });
  await once(server.listen(path), 'listening');
  onTestFinished(() => void server.close());
  return path;
}

test.for([
  ['in chunks', `${CHUNKED}3\r\n[1,\r\n2\r\n2]\r\n0\r\n\r\n`],
  ['with its length', `${OK}Content-Length: 5\r\n\r\n[1,2]`],
  ['up to the end of the connection', `${OK}\r\n[1,2]`],
])('a reply is read %s', async ([, reply]) => {
  expect(await createLocalApi(await serve([reply])).profileCount()).toBe(2);
});

test.for(['', OK, `${CHUNKED}3\r\n[1,\r\n`, `${OK}Content-Length: 5\r\n\r\n[1,`, `${OK}\r\n[1,`])(
  'the cut reply %j is not blamed on the version',
  async (reply) => {
    await expect(createLocalApi(await serve([reply])).profileCount()).rejects.toMatchObject({
      code: 'tailscale-unavailable',
      message: expect.stringMatching(/hung up|cut short/),
      hint: expect.not.stringContaining('Update'),
    });
  },
);

test('a stream gives its first line, and a reply that never ends times out', async () => {
  const path = await serve([`${CHUNKED}8\r\none\ntwo\n\r\n`, `${OK}\r\none`], { hangsUp: false });
  const question = { method: 'GET', path: 'prefs', timeoutMs: 30_000 };
  const { status, version, body } = await ask(path, { ...question, isStream: true });
  expect([status, version, String(body)]).toEqual([200, '1.2.3', 'one']);
  await expect(ask(path, { ...question, timeoutMs: 50 })).rejects.toThrow('does not answer');
});
