import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { WirescaleError } from '../../../../src/common/errors.ts';
import { inSession, type Session } from '../../../../src/features/legacy/session.ts';

const PAIR = { self: { name: 'alice' }, peer: { name: 'bob' } } as never;

/** Runs both ends of a session over loopback, and gives how each ended. */
async function converse(...ends: ((session: Session, socket: WebSocket) => Promise<unknown>)[]) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const client = new WebSocket(`ws://127.0.0.1:${(server.address() as AddressInfo).port}`);
  const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
  const outcomes = [client, accepted].map((socket, index) =>
    inSession(socket, PAIR, new AbortController().signal, { debug: vi.fn() }, (session) =>
      ends[index](session, socket),
    ).then(
      () => 'done',
      ({ code }) => code,
    ),
  );
  return Promise.all(outcomes);
}

test('go is confirmed by a ping', async () => {
  expect(
    await converse(
      (session) => session.sayGo(false),
      (session) => session.awaitGo(),
    ),
  ).toEqual(['done', 'done']);
});

test("a refusal crosses in the original's terms", async () => {
  const refuse = () => Promise.reject(new WirescaleError('no-direct-path', 'None.', { hint: '', shareable: true }));
  expect(await converse((session) => session.expect('ack'), refuse)).toEqual(['no-direct-path', 'no-direct-path']);
});

test('a peer that vanishes is lost', async () => {
  expect(
    await converse(
      (session) => session.expect('ack'),
      async (_, socket) => socket.terminate(),
    ),
  ).toEqual(['peer-lost', 'done']);
});
