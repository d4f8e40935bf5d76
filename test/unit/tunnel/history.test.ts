import { expect, test, vi } from 'vitest';
import { formatHistory } from '../../../src/cli/history.ts';
import { addDecision, addUse, historySchema, newRecord } from '../../../src/tunnel/history/record.ts';
import { reportOn } from '../../../src/tunnel/history/report.ts';
import { finish, pass, secondsUntil, startFlow, upgraded, useVirtualTime, world } from '../simulation/world.ts';

useVirtualTime();

const HOUR = 3_600_000;
const historyOf = async (host) => (await finish(host.command({ command: 'history' }))).peers[0];
const filesOf = (host) => [...host.disk.keys()].filter((path) => path.includes('/history/'));

test('bytes, time and decisions outlive the tunnel, the daemon and a reboot', async () => {
  const { alice, bob } = await upgraded({ kind: 'transparent' });
  const flow = startFlow(alice, bob, 800);
  await pass(10);
  await finish(alice.command({ command: 'pause', names: [] }));
  bob.tailscaled.node.carried = { sent: 500_000, received: 1000 };
  await pass(5);
  flow.stop();
  await finish(alice.down());
  expect(alice.lines).toContainEqual(
    expect.stringMatching(/^info: Removed bob after 1\d s and 1\.\d MiB: it was taken down/),
  );
  const before = await historyOf(alice);
  expect(before).toMatchObject({
    tunnel: { sent: expect.closeTo(1_060_000, -5), seconds: expect.closeTo(13, -0.5) },
    tailscale: { sent: 500_000, received: 1000, seconds: 5 },
  });
  expect(before.decisions.map(({ code }) => code)).toEqual(['requested', 'paused', 'removed']);
  expect(await finish(alice.command({ command: 'metrics' }))).toContain(
    `wirescale_peer_bytes_total{peer="bob",path="tunnel",direction="out"} ${before.tunnel.sent}\n`,
  );

  await finish(alice.daemon.history.close());
  alice.crash();
  alice.loseMemory();
  bob.tailscaled.node.carried = { sent: 7, received: 0 };
  await finish(alice.start());
  expect(await historyOf(alice)).toMatchObject({ ...before, tailscale: { sent: 500_007 }, hours: [{}], days: [{}] });
});

test("Tailscale's bytes count from the moment that daemon.ini selects the peer, and not before", async () => {
  const { alice, bob } = await world({ kind: 'no consent' });
  bob.tailscaled.node.carried = { sent: 9_000_000, received: 0 };
  await pass(5);
  alice.reload({ accept: ['*'] });
  await pass(2);
  bob.tailscaled.node.carried = { sent: 9_200_000, received: 0 };
  expect(await historyOf(alice)).toMatchObject({ tailscale: { sent: 200_000 } });
});

test('a daemon that crashes loses no bytes of a tunnel that stays, and counts none twice', async () => {
  const { alice, bob } = await upgraded({ kind: 'transparent' });
  const flow = startFlow(alice, bob, 800);
  await pass(3);
  await finish(alice.daemon.history.close());
  await pass(3);
  flow.stop();
  alice.crash();
  await finish(alice.start());
  const { tunnel } = await historyOf(alice);
  expect(tunnel.sent).toBe(alice.device().counters.txBytes);
});

test('it is written once an hour if there is news, and a disk that fails harms nothing', async () => {
  const { alice, bob } = await world({ kind: 'transparent' });
  const writes = vi.spyOn(alice.disk, 'set');
  const written = () => writes.mock.calls.filter(([path]) => path.includes('/history/')).length;
  alice.daemon.history.note({ id: 'bob', name: 'bob' }, 'no-tunnel', 'No.');
  await pass(3500);
  expect(written()).toBe(0);
  await pass(2 * 3600);
  expect([written(), filesOf(alice).length]).toEqual([1, 1]);

  alice.crash();
  alice.disk.set(filesOf(alice)[0], 'rubbish');
  await finish(alice.start());
  await finish(alice.upgrade());
  await secondsUntil(() => bob.traffic().by === 'tunnel', 5);
  writes.mockImplementation(() => {
    throw new Error('read-only file system');
  });
  for (const _ of [1, 2]) await finish(alice.daemon.history.close());
  expect(alice.lines.filter((line) => line.includes('history'))).toEqual([
    expect.stringContaining('warn: Could not read the history'),
    'warn: Could not save the history: read-only file system',
  ]);
  expect(alice.traffic().by).toBe('tunnel');
});

test('a record, and the number of them, stay bounded', async () => {
  const record = newRecord('bob', 'bob', 0);
  for (let hour = 0; hour < 24 * 200; hour++) {
    for (const path of ['tunnel', 'tailscale'])
      addUse(record, path, { sent: 1e11, received: 1e11, seconds: 1800.123 }, hour * HOUR);
    addDecision(record, 'lossy', 'x'.repeat(1000), hour * HOUR);
  }
  expect([record.hours.length, record.days.length, record.total.tunnel.sent]).toEqual([48, 90, 4800e11]);
  expect(JSON.stringify(historySchema.parse(record)).length).toBeLessThan(50_000);

  const { history } = (await world()).alice.daemon;
  for (let number = 0; number < 300; number++) {
    history.note({ id: `n${number}`, name: `n${number}` }, 'no-tunnel', 'No.');
    await pass(0.001);
  }
  const names = (await finish(history.all())).map(({ name }) => name);
  expect([names.length, names.includes('n43'), names.includes('n44')]).toEqual([256, false, true]);
});

test('the chart has an hour in each column, and one scale', () => {
  const record = newRecord('bob', 'bob', 100 * HOUR);
  addUse(record, 'tailscale', { sent: 2 ** 20, seconds: 3600 }, 100 * HOUR);
  addUse(record, 'tunnel', { received: 8 * 2 ** 20, seconds: 60 }, 102 * HOUR);
  expect(
    formatHistory(reportOn(record), 103 * HOUR)
      .split('\n')
      .slice(2),
  ).toEqual([
    'BY         SENT     RECEIVED  TIME',
    'tunnel     0 B      8.0 MiB   60 s',
    'Tailscale  1.0 MiB  0 B       60 min',
    '',
    'The last 48 hours, where █ is 8.0 MiB:',
    `tunnel     ${'·'.repeat(44)}··█·`,
    `Tailscale  ${'·'.repeat(44)}▁···`,
  ]);
});
