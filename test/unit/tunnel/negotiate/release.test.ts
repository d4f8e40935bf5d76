import { expect, test, vi } from 'vitest';
import { ownOperation } from '../../../../src/common/report.ts';
import { releaseTunnel } from '../../../../src/tunnel/negotiate/release.ts';
import type { Host } from '../../simulation/host.ts';
import { finish, pass, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

/** alice has made a tunnel to bob for a benchmark. */
async function borrowed() {
  const sim = await world();
  const { manager, tailnet, log, tasks } = sim.alice.daemon;
  const options = { settings: {}, lifespan: 'bench' };
  await finish(manager.upgrades.initiate(await tailnet.resolve('bob'), options, ownOperation(log, tasks.signal)));
  await pass(0.1);
  return sim;
}

function release({ daemon, tunnels }: Host, more = {}, signal = daemon.tasks.signal) {
  return releaseTunnel(daemon, tunnels[0], { reason: 'it is idle', ...more }, ownOperation(daemon.log, signal));
}

/** The host sends that text in place of its "willing". */
function answerWith(host: Host, answer: string) {
  host.tap = (wire) => ({ ...wire, send: (text) => wire.send(text.includes('"willing"') ? answer : text) });
}

test.for([
  [{}, 0],
  [{ isSlower: true }, 1],
] as const)(
  'a tunnel that both hosts release (%o) goes for good, with %d verdicts on the peer',
  async ([more, count]) => {
    const { alice, bob } = await borrowed();
    expect(await finish(release(alice, more))).toBe(true);
    expect([await alice.status(), await bob.status()]).toMatchObject([
      { tunnels: [], ended: [{ reason: 'it is idle', returning: false }] },
      { tunnels: [], ended: [{ reason: 'alice took it down: it is idle', returning: false }] },
    ]);
    expect(bob.daemon.stats.pathDecisions.slower).toBe(count);
  },
);

test('the tunnel stays if root on the peer has run upgrade, and the peer ignores that it was slower', async () => {
  const { alice, bob } = await borrowed();
  await finish(bob.upgrade());
  expect(await finish(release(alice, { isSlower: true }))).toBe(false);
  expect([await alice.shown(), await bob.shown()]).toMatchObject([{ state: 'up' }, { state: 'up' }]);
  expect(bob.daemon.stats.pathDecisions.slower).toBe(0);
});

test('the tunnel stays if root here runs upgrade while the peer is asked, and then the peer is asked no more', async () => {
  const { alice } = await borrowed();
  const [isReleased] = await finish(Promise.all([release(alice), alice.upgrade()]));
  const calls = vi.spyOn(alice, 'tap');
  expect([isReleased, await finish(release(alice)), calls.mock.calls]).toEqual([false, false, []]);
  expect(await alice.shown()).toMatchObject({ state: 'up' });
});

test.for([
  ['is not JSON', 'willing'],
  ['is of an unknown type', '{"type":"perhaps"}'],
  ['is out of turn', '{"type":"gone"}'],
  [
    'is the error of a daemon that cannot read the request',
    '{"type":"error","code":"protocol-error","message":"it sent a malformed or unknown message","hint":""}',
  ],
])('an answer that %s is no consent: the removal is not final on either host', async ([, answer]) => {
  const { alice, bob } = await borrowed();
  const debug = vi.spyOn(alice.daemon.log, 'debug');
  answerWith(bob, answer);
  await finish(release(alice));
  expect([await alice.status(), await bob.status()]).toMatchObject([
    { tunnels: [], ended: [{ reason: 'it is idle' }] },
    { tunnels: [], ended: [{ reason: 'alice suspended it: it is idle' }] },
  ]);
  for (const host of [alice, bob])
    expect(host.daemon.savedTunnels.all()).toMatchObject([{ state: { name: 'abandoned' } }]);
  expect(debug).toHaveBeenCalledWith(expect.stringContaining('ask bob to release bob'));
});

test('a daemon that stops while it asks leaves the tunnel up', async () => {
  const { alice } = await borrowed();
  const stopping = new AbortController();
  setTimeout(() => stopping.abort(new Error('stopped')), 5);
  await expect(finish(release(alice, {}, stopping.signal))).rejects.toThrow('stopped');
  expect(await alice.shown()).toMatchObject({ state: 'up' });
});

test('a tunnel that has gone while the peer was asked keeps the outcome that it had', async () => {
  const { alice, bob } = await borrowed();
  alice.tap = (wire) => ({
    ...wire,
    send: (text) => (text.includes('"release"') ? setTimeout(() => wire.send(text), 300) : wire.send(text)),
  });
  await finish(Promise.all([release(alice), alice.down(true)]));
  expect((await alice.status()).ended).toMatchObject([{ reason: 'it was suspended here, as at shutdown' }]);
  expect(bob.lines.filter((line) => !line.startsWith('info'))).toEqual([]);
});

test("the answer is about the tunnel that was named, not about the caller's other one", async () => {
  const { alice, bob } = await borrowed();
  bob.reload({ accept: ['alice'] });
  await finish(alice.upgrade({ transparent: true }));
  const { daemon, tunnels } = alice;
  await finish(daemon.registry.update(tunnels[1], { lifespan: 'on-demand' }));
  const operation = ownOperation(daemon.log, daemon.tasks.signal);
  expect(await finish(releaseTunnel(daemon, tunnels[1], { reason: 'it is idle' }, operation))).toBe(false);
  expect(await finish(release(alice))).toBe(true);
  expect(bob.tunnels).toMatchObject([{ interface: 'alice-ts' }]);
});
