import { expect, test } from 'vitest';
import { finish, pass, secondsUntil, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

async function persistent() {
  const sim = await world();
  await finish(sim.alice.upgrade({ persist: true }));
  await pass(0.1);
  return sim;
}

test.for(['alice', 'bob'])('down on %s removes both ends of a persistent tunnel for good', async (name) => {
  const host = (await persistent())[name];
  expect(await finish(host.down())).toEqual({ changed: true, held: [], removed: [host.peer.name] });
  expect([host.device(), host.peer.device()]).toEqual([undefined, undefined]);
  await pass(3);
  expect([await host.status(), await host.peer.status()]).toMatchObject([
    { tunnels: [], ended: [{ reason: 'it was taken down here', returning: false }] },
    { tunnels: [], ended: [{ reason: `${name} took it down`, returning: false }] },
  ]);
});

test('a shutdown removes both ends, but the tunnel returns', async () => {
  const { alice, bob } = await persistent();
  await finish(alice.down(true));
  expect(await bob.status()).toMatchObject({ tunnels: [], ended: [{ reason: 'alice suspended it', returning: true }] });
  await secondsUntil(() => alice.traffic()?.by === 'tunnel' && bob.traffic()?.by === 'tunnel', 3);
});

test.for(['alice', 'bob'])(
  'a peer that was away at down cannot bring the tunnel back after both reboot, if only %s may call',
  async (name) => {
    const sim = await persistent();
    const { alice, bob } = sim;
    bob.crash();
    await finish(alice.down());
    expect(alice.lines).toContainEqual(
      expect.stringMatching('^warn: .*Its end goes when it next hears from this host'),
    );
    alice.crash();
    sim[name].peer.mayCall = false;
    for (const host of [alice, bob]) host.loseMemory();
    await finish(Promise.all([alice.start(), bob.start()]));
    await pass(3);
    expect([await alice.status(), await bob.status()]).toMatchObject([
      { tunnels: [], ended: [{ returning: false }] },
      { tunnels: [], ended: [{ reason: 'alice took it down', returning: false }] },
    ]);
  },
);

test('a step of down that fails is reported, and the tunnel goes all the same', async () => {
  const { alice } = await persistent();
  alice.daemon.devices.remove = () => Promise.reject(new Error('the link is busy'));
  await expect(finish(alice.down())).rejects.toThrow(/bob is down, but not cleanly: .*the link is busy/);
  await pass(0.1);
  expect([alice.tunnels, alice.device()]).toEqual([[], undefined]);
});
