import { expect, test, vi } from 'vitest';
import { finish, pass, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

const HOUR_MS = 3_600_000;

/** A tunnel that needs its session every second, and whose keys are that old. */
async function withOldKeys(hours: number, seed = 1) {
  const sim = await world({ seed, postQuantum: true });
  await finish(sim.alice.upgrade());
  for (const host of [sim.alice, sim.bob]) setInterval(() => host.device()?.send('keepalive'), 1000);
  await pass(2 + 118 * Math.random());
  for (const { daemon, tunnels } of [sim.alice, sim.bob])
    await daemon.registry.update(tunnels[0], { keys: { ...tunnels[0].keys, madeAt: Date.now() - hours * HOUR_MS } });
  const keys = () => [sim.alice, sim.bob].map((host) => host.device().presharedKey);
  const unsent = () => sim.alice.device().unsent + sim.bob.device().unsent;
  return { ...sim, keys, unsent, first: keys()[0] };
}

function expectRenewed(sim: Awaited<ReturnType<typeof withOldKeys>>) {
  const [ours, theirs] = sim.keys();
  expect([ours === theirs, ours === sim.first]).toEqual([true, false]);
  for (const { tunnels } of [sim.alice, sim.bob])
    expect(tunnels.map(({ state, keys }) => [state.name, keys.preshared, keys.other])).toEqual([
      ['established', ours, undefined],
    ]);
  expect(sim.journal.join()).not.toContain(ours);
}

test.for([true, false])(
  'a key is renewed after 12 hours, once, with no loss (the initiator may call: %s)',
  async (mayCall) => {
    const sim = await withOldKeys(11.95);
    sim.alice.mayCall = mayCall;
    await pass(170);
    expect(sim.keys()).toEqual([sim.first, sim.first]);
    await pass(400);
    expectRenewed(sim);
    expect([sim.unsent(), sim.journal.join().match(/alice: bob has a new post-quantum key/g).length]).toEqual([0, 1]);
  },
);

const STEPS = ['renew', 'renewed', 'commit', 'done'];
const FAULTS = ['the sender crashes', 'the receiver crashes', 'the tailnet stays down'];
const CASES = STEPS.flatMap((step) =>
  FAULTS.flatMap((fault) => ['is lost', 'arrives'].map((fate) => [step, fate, fault])),
);

test.for(CASES)('if "%s" %s and %s, the tunnel loses nothing, and is renewed later', async ([step, fate, fault]) => {
  const sim = await withOldKeys(
    12.5,
    CASES.findIndex((each) => String(each) === String([step, fate, fault])),
  );
  const { internet, alice, bob } = sim;
  const wires = internet.wires.bind(internet);
  let [isDown, crashed] = [false, undefined];
  const tap = vi.spyOn(internet, 'wires').mockImplementation((purpose) =>
    wires(purpose).map((wire, index) => ({
      ...wire,
      send(text) {
        const isTheOne = !isDown && !crashed && text.includes(`"type":"${step}"`);
        if (!isDown && !(isTheOne && fate === 'is lost')) wire.send(text);
        if (!isTheOne) return;
        isDown = fault === 'the tailnet stays down';
        crashed = isDown ? undefined : [alice, bob][fault === 'the sender crashes' ? index : 1 - index];
        // A receiver that gets the message dies at some point of acting on it.
        setTimeout(() => crashed?.crash(), fault === 'the receiver crashes' && fate === 'arrives' ? 12 : 0);
      },
    })),
  );
  await pass(380);
  expect(isDown || crashed !== undefined).toBe(true);
  expect(sim.unsent()).toBe(0);

  tap.mockRestore();
  if (crashed) await finish(crashed.start());
  await pass(320);
  expectRenewed(sim);
  expect(sim.unsent()).toBe(0);
});

test('a key that another program has set is left alone', async () => {
  const sim = await withOldKeys(20);
  for (const host of [sim.alice, sim.bob]) host.device().presharedKey = 'theirs';
  await pass(200);
  expect(sim.keys()).toEqual(['theirs', 'theirs']);
});
