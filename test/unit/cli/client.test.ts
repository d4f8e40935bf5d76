import { beforeEach, expect, test, vi } from 'vitest';
import { askOrRunLocally, query } from '../../../src/cli/client.ts';
import * as webSocket from '../../../src/cli/local-websocket.ts';
import { WirescaleError } from '../../../src/common/errors.ts';

vi.mock('../../../src/daemon/main.ts', () => ({
  runAlone: () => Promise.reject(new WirescaleError('daemon-running', 'The daemon is already running.', { hint: '' })),
}));

beforeEach(() => {
  vi.spyOn(process, 'geteuid').mockReturnValue(0);
  return () => vi.restoreAllMocks();
});

/** Each connection in turn fails with that errno, or is answered. */
function connectionsEnd(...ends: string[]) {
  vi.spyOn(webSocket, 'openLocalWebSocket').mockImplementation((_path, _timeoutMs, { onMessage, onClose }) => {
    const code = ends.shift();
    queueMicrotask(() =>
      code === 'answered' ? onMessage('{"type":"result","result":1}') : onClose(Object.assign(new Error(), { code })),
    );
    return { send: () => undefined, close: () => undefined };
  });
}

test('a daemon that hangs up is said not to answer, and one that has started meanwhile is asked', async () => {
  connectionsEnd('ECONNRESET');
  await expect(askOrRunLocally({ command: 'sync' })).rejects.toThrow('did not answer');
  connectionsEnd('ENOENT', 'answered');
  expect(await askOrRunLocally({ command: 'sync' })).toMatchObject({ result: 1 });
});

test("more names than a socket takes get an error with that socket's limit", async () => {
  const status = (count: number) => query({ command: 'status', names: Array(count).fill('some-host') });
  connectionsEnd('answered', 'EACCES');
  expect(await status(600)).toMatchObject({ result: 1 });
  await expect(status(600)).rejects.toThrow('4 KiB');
  await expect(status(100_000)).rejects.toThrow('1024 KiB');
});
