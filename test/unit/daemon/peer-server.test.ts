// Only root can call from a privileged port, so these connections are streams in memory that claim one.
import { Server } from 'node:net';
import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { createPeerServer } from '../../../src/daemon/peer-server.ts';
import { recordingLog } from '../scratch.ts';

const BOB = '100.64.0.2';
const STRANGER = '192.0.2.7';
const PAIR = { self: { name: 'alice' }, peer: { name: 'bob' } };

let listening: Map<string, Server>;
let failures: string[];

beforeEach(() => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance'] });
  listening = new Map();
  failures = [];
  vi.spyOn(Server.prototype, 'listen').mockImplementation(function (this: Server, { host, port }) {
    const code = failures.shift();
    if (!code) listening.set(`${host} ${port}`, this);
    this.close = () => listening.delete(`${host} ${port}`) && this;
    process.nextTick(() =>
      code ? this.emit('error', Object.assign(new Error(code), { code })) : this.emit('listening'),
    );
    return this;
  } as never);
});
afterEach(() => {
  vi.restoreAllMocks();
  vi.useRealTimers();
});

async function startServer({ port = 642, acceptsOriginal = false, takeConnection = undefined } = {}) {
  const { log, lines } = recordingLog();
  const admitted: unknown[] = [];
  const identify = async (address: string) => (address === STRANGER ? Promise.reject(new Error('no peer')) : PAIR);
  const server = createPeerServer({
    tailnet: { identify } as never,
    port,
    onCall: ({ wire, pair }, purpose) => admitted.push({ pair, purpose, isPrivileged: wire.isPrivileged }),
    onOtherProtocol: acceptsOriginal ? (_, pair) => admitted.push({ pair, purpose: 'original' }) : undefined,
    takeConnection,
    log,
  });
  await server.listenAs({ addresses: ['100.64.0.1'] });

  function connect(remoteAddress = BOB, remotePort: number | null = 700) {
    const written: string[] = [];
    const socket = new Duplex({ read() {}, write: (chunk, _, done) => done(void written.push(String(chunk))) });
    Object.assign(socket, { remoteAddress, remotePort: remotePort ?? undefined });
    listening.get(`100.64.0.1 ${port}`).emit('connection', socket);
    return { socket, reply: () => written.join(''), status: () => /^HTTP\/1\.1 (\d+) \w/.exec(written.join(''))?.[1] };
  }

  async function call({
    from = BOB,
    sourcePort = 700,
    path = '/talk',
    protocols = 'wirescale.1',
    upgrade = true,
  } = {}) {
    const connection = connect(from, sourcePort);
    const headers = [
      `GET ${path} HTTP/1.1`,
      'Host: alice',
      upgrade && 'Connection: Upgrade\r\nUpgrade: websocket',
      'Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==',
      protocols && `Sec-WebSocket-Protocol: ${protocols}`,
    ];
    connection.socket.push(`${headers.filter(Boolean).join('\r\n')}\r\n\r\n`);
    while (!connection.status() && !connection.socket.destroyed) await nextTurn();
    return connection;
  }
  return { server, connect, call, admitted, lines };
}

describe('who may call', () => {
  test.for([
    ['the last privileged port', { sourcePort: 1023 }, 'talk'],
    ['a control connection', { path: '/line' }, 'line'],
    ['a callback', { path: '/callback' }, 'callback'],
    ['a newer daemon that also speaks our protocol', { protocols: 'wirescale.2, wirescale.1' }, 'talk'],
    ['the same, with ours first and no space', { protocols: 'wirescale.1,wirescale.2' }, 'talk'],
  ] as const)('root on a peer is admitted: %s', async ([, how, purpose]) => {
    const { call, admitted } = await startServer();
    expect((await call(how)).reply()).toMatch(/^HTTP\/1.1 101 .*Protocol: wirescale\.1\r\n/s);
    expect(admitted).toEqual([{ pair: PAIR, purpose, isPrivileged: true }]);
  });

  const REFUSED = [
    ['an ordinary user', { sourcePort: 1024 }, '403', 'not from root'],
    ['a caller whose port is unknown', { sourcePort: null }, '403', 'not from root'],
    ['root on a host that the tailnet does not know', { from: STRANGER }, '403', 'no peer'],
    ['another subprotocol', { protocols: 'wirescale.2' }, '426', 'another version'],
    ['an unknown purpose', { path: '/talks' }, '426', 'another version'],
  ] as const;

  test.for([...REFUSED, ['no subprotocol', { protocols: '' }, '426', 'another version']] as const)(
    'the control port refuses %s',
    async ([, how, status, reason]) => {
      const { call, admitted, lines } = await startServer();
      const refused = await call(how);
      expect([refused.status(), refused.socket.destroyed, admitted]).toEqual([status, true, []]);
      expect(lines.at(-1)).toMatch(new RegExp(`^debug: .*${reason}`));
    },
  );

  test.for(REFUSED)("the original's port refuses %s in our own protocol", async ([, how, status, reason]) => {
    const { call, admitted, lines } = await startServer({ port: 41642, acceptsOriginal: true });
    expect([(await call(how)).status(), admitted]).toEqual([status, []]);
    expect(lines.at(-1)).toContain(reason);
  });

  test("the original's port admits the original from any port of a peer, and is never privileged", async () => {
    const { call, admitted } = await startServer({ port: 41642, acceptsOriginal: true });
    const original = { protocols: '', path: '/', sourcePort: 50_000 };
    expect((await call({ ...original, from: STRANGER })).status()).toBe('403');
    await call(original);
    await call();
    expect(admitted).toEqual([
      { pair: PAIR, purpose: 'original' },
      { pair: PAIR, purpose: 'talk', isPrivileged: false },
    ]);
  });

  test('plain HTTP gets nothing', async () => {
    const { call, admitted } = await startServer();
    expect((await call({ upgrade: false })).reply()).toMatch(/^HTTP\/1.1 426 .*connection: close/is);
    expect(admitted).toEqual([]);
  });

  test("a feature is offered root's connections alone, and one that it takes is not read as HTTP", async () => {
    const takeConnection = vi.fn(() => true);
    const { connect } = await startServer({ takeConnection });
    connect(BOB, 1024);
    const { socket } = connect('FD7A:115C:A1E0:0::2');
    expect(takeConnection.mock.calls).toEqual([[socket, 'fd7a:115c:a1e0::2']]);
    expect(socket.listenerCount('data')).toBe(0);
  });
});

describe('limits', () => {
  const take = { takeConnection: () => true };
  const times = <T>(count: number, make: (index: number) => T) =>
    Array.from({ length: count }, (_, index) => make(index));
  const countOpen = (connections: { socket: Duplex }[]) => connections.filter(({ socket }) => !socket.destroyed).length;

  test('an address has 64 connections at once, and gets one back when it closes one', async () => {
    const { connect } = await startServer(take);
    const connections = times(65, () => connect());
    expect([countOpen(connections), countOpen([connect('100.64.0.3')])]).toEqual([64, 1]);
    connections[0].socket.destroy();
    await nextTurn();
    expect(countOpen(times(2, () => connect()))).toBe(1);
  });

  test('all addresses together have 1024', async () => {
    const { connect } = await startServer(take);
    expect(countOpen(times(1025, (index) => connect(`100.64.1.${index % 32}`)))).toBe(1024);
  });

  test('an address makes 200 calls in a burst, and then ten a second', async () => {
    const { connect, lines } = await startServer(take);
    times(200, () => connect().socket.destroy());
    await nextTurn();
    expect([connect().status(), connect('100.64.0.3').status()]).toEqual(['429', undefined]);
    expect(lines.at(-1)).toContain('too often');
    vi.advanceTimersByTime(1000);
    expect(countOpen(times(11, () => connect()))).toBe(10);
  });

  test("a peer's ordinary users cannot use up its limits", async () => {
    const { connect, call } = await startServer();
    times(201, () => connect(BOB, 40_000));
    expect((await call()).status()).toBe('101');
  });

  test('a caller that says nothing is cut off after 10 s, and one that was admitted or taken is not', async () => {
    const { connect, call } = await startServer({ takeConnection: ({ remotePort }) => remotePort === 634 });
    const connections = [connect(), await call({ path: '/line' }), connect(BOB, 634)];
    vi.advanceTimersByTime(10_000);
    expect(connections.map(({ socket }) => socket.destroyed)).toEqual([true, false, false]);
  });

  test('a frame of more than 16 KiB ends the connection', async () => {
    const { call, lines } = await startServer({ port: 41642, acceptsOriginal: true });
    const { socket } = await call();
    socket.resume().push(Buffer.of(0x81, 0x80 | 126, 0x40, 0x01));
    await nextTurn();
    expect(lines.at(-1)).toMatch(/payload size/);
  });
});

describe('listening', () => {
  test('an error on a connection, or in accepting one, is logged and does not end the daemon', async () => {
    const { connect, lines } = await startServer({ takeConnection: () => true });
    connect().socket.emit('error', new Error('ECONNRESET'));
    listening.get('100.64.0.1 642').emit('error', new Error('EMFILE'));
    expect(lines.slice(1)).toEqual([
      expect.stringMatching(/100.64.0.2: ECONNRESET/),
      expect.stringMatching(/:642: EMFILE/),
    ]);
  });

  test("it follows this node's addresses, and keeps the socket of one that stays", async () => {
    const { server, lines } = await startServer();
    const first = listening.get('100.64.0.1 642');
    await server.listenAs({ addresses: ['100.64.0.1', 'fd7a:115c:a1e0::1'] });
    expect(listening.get('100.64.0.1 642')).toBe(first);
    await server.listenAs({ addresses: ['fd7a:115c:a1e0::1'] });
    expect([...listening.keys()]).toEqual(['fd7a:115c:a1e0::1 642']);
    expect(lines).toEqual([expect.stringContaining('100.64.0.1:642'), expect.stringContaining('::1]:642')]);
  });

  test('it keeps trying an address, and warns once of a port that is taken', async () => {
    failures = ['EADDRNOTAVAIL', 'EADDRINUSE', 'EADDRINUSE', 'EADDRINUSE'];
    const { lines } = await startServer();
    await vi.advanceTimersByTimeAsync(2000);
    expect([...listening.keys()]).toEqual(['100.64.0.1 642']);
    expect(lines).toEqual([expect.stringMatching(/^warn: .*EADDRINUSE/), expect.stringMatching(/^info: /)]);
  });

  test.for([
    ['of a family that the kernel lacks', 'EAFNOSUPPORT', ['100.64.0.1']],
    ['that this node no longer has', 'EADDRNOTAVAIL', []],
  ] as const)('it gives up an address %s', async ([, errno, addresses]) => {
    failures = [errno];
    const { server } = await startServer();
    await server.listenAs({ addresses });
    await vi.advanceTimersByTimeAsync(2000);
    expect(listening.size).toBe(0);
  });
});
