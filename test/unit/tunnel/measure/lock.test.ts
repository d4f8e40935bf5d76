import { expect, test } from 'vitest';
import { ownOperation } from '../../../../src/common/report.ts';
import { finish, pass, upgraded, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

const BENCH = { command: 'bench', name: 'bob', seconds: 1 };

test.for(['built-in', 'iperf3'])(
  'a metered host refuses %s load, and the asking host is told why',
  async (generator) => {
    const { alice, bob } = await upgraded();
    bob.reload({ 'serve-load': false });
    const opening = generator === 'iperf3' ? '"type":"bench"' : '"type":"measure"';
    alice.tap = (wire) => ({ ...wire, send: (text) => wire.send(text.replace('"type":"measure"', opening)) });
    await expect(finish(alice.command(BENCH))).rejects.toMatchObject({
      code: 'bench-failed',
      message: expect.stringMatching(/^bob says: .*made-up load/),
      hint: expect.stringMatching(/"serve-load = true" in \S+daemon\.ini on bob/),
    });
    expect([await alice.shown(), await bob.shown()]).toMatchObject([{ state: 'up' }, { state: 'up' }]);
  },
);

test('the refusal of the on-demand test of version 2.1.0 makes that version judge by the real traffic', async () => {
  const { alice, bob } = await world({ kind: 'transparent' });
  bob.reload({ 'serve-load': false });
  for (const host of [alice, bob])
    host.tap = (wire) => ({ ...wire, send: (text) => wire.send(text.replace(',"watch"', '')) });
  const { manager, tailnet, log, tasks } = alice.daemon;
  const options = { settings: {}, lifespan: 'on-demand' };
  await finish(manager.upgrades.initiate(await tailnet.resolve('bob'), options, ownOperation(log, tasks.signal)));
  await pass(3);
  // That version takes this code with these words to mean a peer that cannot measure.
  await expect(finish(alice.command(BENCH))).rejects.toMatchObject({
    code: 'protocol-error',
    message: expect.stringContaining('unknown message'),
  });
});
