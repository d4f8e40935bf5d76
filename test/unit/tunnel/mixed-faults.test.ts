// Random sequences of commands, crashes and outages. scripts/fuzz runs many more seeds.
import { expect, test } from 'vitest';
import { isEstablished } from '../../../src/tunnel/state/states.ts';
import type { Host } from '../simulation/host.ts';
import { finish, pass, startFlow, useVirtualTime, world } from '../simulation/world.ts';

const SEEDS = Array.from({ length: Number(process.env.SEEDS ?? 4) }, (_, seed) => seed);

useVirtualTime();

test.for(SEEDS)('after any mixture of faults, both sides are up or both are clean (seed %i)', async (seed) => {
  const kind = seed % 4 < 2 ? 'configured' : 'transparent';
  const { internet, alice, bob, journal, traffic, killFlowFrom } = await world({ seed, kind, postQuantum: true });
  const oneOf = <T>(...choices: T[]) => choices[Math.floor(Math.random() * choices.length)];
  const persist = seed % 2 === 0;
  let expected: 'up' | 'clean' | 'either' = 'either';
  // A host that may not call cannot learn that its peer has forgotten a transparent tunnel, which stays in fallback.
  bob.mayCall = seed % 3 !== 0 || (kind === 'transparent' && !persist);
  Object.assign(internet, { loss: oneOf(0, 0.05, 0.2), delayMs: oneOf(2, 20, 150) });
  const options = { persist, 'recreate-tries': oneOf(0, 1) };
  if (kind === 'configured') Object.assign(bob.peerFiles.alice, { ListenPort: oneOf(null, null, 51820) });
  const busy = seed % 5 < 2 && oneOf(alice, bob);
  const flow = busy && kind === 'transparent' && startFlow(busy);
  const sending = busy && !flow && traffic(busy);

  const tolerate = (promise) => promise.catch(() => undefined);
  async function restart(host: Host, meanwhile = () => undefined) {
    host.crash();
    meanwhile();
    await pass(oneOf(0.1, 2, 40));
    await finish(host.start());
  }
  const FAULTS = {
    upgrade: (host) => void tolerate(host.upgrade(options)),
    'both upgrade': () => void [alice, bob].map((host) => tolerate(host.upgrade(options))),
    'recover by hand': (host) => void tolerate(host.command({ command: 'recover', name: host.peer.name })),
    down: (host) => void tolerate(host.down()),
    'dead flow': (host) => host.device()?.listenPort === 51820 || killFlowFrom(host),
    crash: restart,
    reboot: (host) => restart(host, () => host.loseMemory()),
    'link deleted': (host) => host.tunnels.some(isEstablished) && host.kernel.remove(host.peer.name),
    async cut() {
      internet.isCut = true;
      await pass(oneOf(1, 20, 200));
      internet.isCut = false;
    },
  };

  FAULTS.upgrade(alice);
  for (let count = 0; count < 12; count++) {
    await pass(oneOf(0.02, 0.3, 2.5, 30) * Math.random());
    const [fault, host] = [oneOf(...Object.keys(FAULTS)), oneOf(alice, bob)];
    journal.push(`-- ${fault} at ${host.name}`);
    await FAULTS[fault](host);
  }
  internet.loss = 0;
  await pass(100);
  clearInterval(sending);
  if (flow) flow.stop();
  await pass(300);
  if (persist && alice.tunnels.length > 0) {
    // Whatever has happened, it still comes back after a reboot, and still does not after a `down`.
    expected = oneOf('up', 'clean');
    journal.push(`-- expecting ${expected}`);
    const host = oneOf(alice, bob);
    host.crash();
    host.loseMemory();
    if (expected === 'clean') await finish(host.peer.down());
    await finish(host.start());
    await pass(expected === 'up' ? 100 : 700);
  }

  const stateOf = (host: Host) => ({
    tunnels: host.tunnels.map(({ id }) => ({ id, by: host.traffic().by })),
    links: host.kernel.devices.size,
  });
  const isUp = expected === 'either' ? alice.tunnels.length > 0 : expected === 'up';
  const tunnels = isUp ? [{ id: alice.tunnels[0]?.id, by: 'tunnel' }] : [];
  const agreed = { tunnels, links: tunnels.length };
  expect([stateOf(alice), stateOf(bob)]).toEqual([agreed, agreed]);
  expect(journal.join()).not.toContain('[internal]');
  for (const host of isUp ? [alice, bob] : []) {
    if (kind === 'transparent') expect(await startFlow(host).waysWithin(1)).toBe('tunnel');
    const before = host.peer.device().counters.rxBytes;
    host.device().send('data');
    await pass(0.5);
    expect(host.peer.device().counters.rxBytes - before).toBeGreaterThanOrEqual(128);
  }
});
