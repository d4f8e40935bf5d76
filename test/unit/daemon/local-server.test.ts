import { once } from 'node:events';
import { statSync, writeFileSync } from 'node:fs';
import { Server } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import type { Operation } from '../../../src/common/report.ts';
import { createTasks } from '../../../src/common/tasks.ts';
import { type Request, requestSchema } from '../../../src/daemon/local-protocol.ts';
import { serveLocally } from '../../../src/daemon/local-server.ts';
import { recordingLog, scratchFolder } from '../scratch.ts';

const EXIT_OPTIONS = { killSwitch: true, allowsLan: true, blocksAtBoot: false, dns: [] };
/** Enough to make a valid request of any command. */
const ARGUMENTS = {
  names: [],
  count: 1,
  peer: 'bob',
  name: 'bob',
  settings: {},
  suspend: false,
  options: EXIT_OPTIONS,
  force: false,
  seconds: 1,
};
const COMMANDS = requestSchema.def.options.map((option) => option.shape.command.def.values[0]);

type Execute = (request: Request, operation: Operation) => Promise<unknown>;

async function startServer(readOnly: boolean, execute: Execute = async ({ command }) => command) {
  const { log, lines } = recordingLog();
  const tasks = createTasks(log);
  const path = `${scratchFolder()}/socket`;
  if (readOnly) writeFileSync(path, 'left by a daemon that was killed');
  const stop = await serveLocally({ socket: { path }, readOnly, execute, tasks, log });
  onTestFinished(stop);

  async function open() {
    const client = new WebSocket(`ws+unix://${path}`);
    const replies = [];
    client.on('message', (data) => replies.push(JSON.parse(String(data))));
    await once(client, 'open');
    return { client, replies: once(client, 'close').then(() => replies) };
  }
  async function ask(request: object) {
    const { client, replies } = await open();
    client.send(JSON.stringify(request));
    return replies;
  }
  function http(...requests: string[]) {
    const socket = connect(path);
    socket.write(`${requests.map((line) => `${line} HTTP/1.1\r\nHost: x\r\n`).join('\r\n')}Connection: close\r\n\r\n`);
    return text(socket);
  }
  return { path, open, ask, http, lines, tasks, stop };
}

async function commandsServed({ ask }: Awaited<ReturnType<typeof startServer>>) {
  const replies = await Promise.all(COMMANDS.map((command) => ask({ command, ...ARGUMENTS })));
  return replies.map(([reply]) => reply.result ?? reply.code);
}

test('anyone may open the read-only socket, and it serves only status, history, metrics and pid', async () => {
  const server = await startServer(true);
  expect(statSync(server.path).mode & 0o777).toBe(0o666);
  expect(await commandsServed(server)).toEqual(
    COMMANDS.map((command) =>
      ['status', 'history', 'metrics', 'pid'].includes(command) ? command : 'permission-denied',
    ),
  );
  expect(await server.ask({ command: 'sync' })).toMatchObject([
    { message: 'This socket only reports status.', hint: 'Use the control socket.' },
  ]);
  // Its callers must not be able to fill the journal.
  expect(server.lines.filter((line) => !line.startsWith('debug'))).toEqual([]);
});

test('only the owner and the group may open the control socket, and it serves every command', async () => {
  const server = await startServer(false);
  expect(statSync(server.path).mode & 0o777).toBe(0o660);
  expect(await commandsServed(server)).toEqual(COMMANDS);
});

test('a request that is malformed, or too long, is not carried out', async () => {
  const { ask, lines } = await startServer(false);
  expect(await ask({ command: 'down' })).toMatchObject([
    { type: 'error', code: 'usage', hint: expect.stringContaining('restart the daemon') },
  ]);
  expect(lines).toEqual([expect.stringMatching(/^error: .*does not understand.*\[usage\]/)]);
  expect(await ask({ command: 'pid', padding: 'x'.repeat(2 ** 20) })).toEqual([]);
  expect(await (await startServer(true)).ask({ command: 'pid', padding: 'x'.repeat(4096) })).toEqual([]);
});

test('down takes thousands of names, however long', async () => {
  const { ask } = await startServer(false);
  const more = Array.from({ length: 5000 }, (_, index) => `host-${index}.tail1234.ts.net`);
  expect(await ask({ command: 'down', name: 'x'.repeat(400), more, suspend: false })).toMatchObject([
    { result: 'down' },
  ]);
});

test('plain HTTP serves one status for each connection, and nothing else', async () => {
  const { http } = await startServer(true);
  const statuses = async (...requests: string[]) => (await http(...requests)).match(/(?<=HTTP\/1.1 )\d+/g);
  expect(await http('GET /status')).toMatch(/content-type: application\/json.*"status"/s);
  expect(await statuses('GET /status', 'GET /status')).toEqual(['200', '426']);
  expect([await statuses('POST /status'), await statuses('GET /down')]).toEqual([['426'], ['426']]);
  const broken = await startServer(true, () => Promise.reject(new Error('no netlink')));
  expect(await broken.http('GET /status')).toMatch(/^HTTP\/1.1 500/);
});

test('steps and warnings reach both the caller and the log', async () => {
  const { ask, lines } = await startServer(false, async (_, { report }) => {
    report.step('one');
    report.warn('two');
    return 3;
  });
  expect(await ask({ command: 'sync' })).toMatchObject([
    { type: 'step', message: 'one' },
    { type: 'warning', message: 'two' },
    { type: 'result', result: 3 },
  ]);
  expect(lines).toEqual(['info: one', 'warn: two']);
});

test.for([
  ['a second message', /^interrupted: .*undone.*again/, ({ client }) => client.send('cancel')],
  ['a caller that leaves', /^interrupted/, ({ client }) => client.terminate()],
  ['a daemon that stops', /^daemon-unavailable/, ({ tasks }) => void tasks.stop()],
] as const)('%s cancels the request', async ([, words, cancel]) => {
  let started: (signal: AbortSignal) => void;
  const running = new Promise<AbortSignal>((resolve) => {
    started = resolve;
  });
  const { open, tasks } = await startServer(false, (_, { signal }) => once(signal, 'abort', started(signal) as never));
  const { client } = await open();
  client.send('{"command":"sync"}');
  const signal = await running;
  cancel({ client, tasks });
  if (!signal.aborted) await once(signal, 'abort');
  const { code, message, hint } = signal.reason;
  expect(`${code}: ${message} ${hint}`).toMatch(words);
});

test('a caller that sends no request is cut off, and one whose request takes long is not', async () => {
  const listen = vi.spyOn(Server.prototype, 'listen');
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers().restoreAllMocks());
  const { open, ask, stop } = await startServer(true, async () => vi.advanceTimersByTime(10_000) && 'done');
  const silent = await open();
  expect(await ask({ command: 'status' })).toMatchObject([{ result: 'done' }]);
  expect(await silent.replies).toEqual([]);
  expect(listen.mock.contexts).toMatchObject([{ maxConnections: 256, timeout: 10_000 }]);
  stop();
  await expect(open()).rejects.toMatchObject({ code: 'ENOENT' });
});

test("it listens on systemd's socket if given one, and logs an error in accepting a connection", async () => {
  const listen = vi.spyOn(Server.prototype, 'listen').mockImplementation(function (this: Server) {
    process.nextTick(() => this.emit('listening'));
    return this;
  });
  onTestFinished(() => listen.mockRestore());
  const { log, lines } = recordingLog();
  await serveLocally({ socket: { fd: 3 }, readOnly: false, execute: async () => null, tasks: createTasks(log), log });
  expect(listen.mock.calls).toEqual([[{ fd: 3 }]]);
  listen.mock.contexts[0].emit('error', Object.assign(new Error('too many files'), { code: 'EMFILE' }));
  expect(lines).toEqual([expect.stringMatching(/^error: .*too many files/)]);
});
