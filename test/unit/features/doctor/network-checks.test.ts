import { expect, test } from 'vitest';
import { finish, useVirtualTime, world } from '../../simulation/world.ts';

useVirtualTime();

const IP_AND_UDP_HEADERS = 28;

/** A world whose direct path silently drops the IP packets above a size, by their sender's name. */
async function narrowWorld(limits: { alice?: number; bob?: number }) {
  const sim = await world({ kind: 'transparent' });
  const { internet, alice } = sim;
  const send = internet.send.bind(internet);
  internet.send = (from, to, packet, ...more) => {
    const limit = limits[from.address === alice.kernel.address ? 'alice' : 'bob'] ?? 1500;
    if (!Buffer.isBuffer(packet) || packet.length + IP_AND_UDP_HEADERS <= limit) send(from, to, packet, ...more);
  };
  return sim;
}

async function examinePunch({ alice }) {
  return (await finish(alice.command({ command: 'examine', peer: 'bob' }))).at(-1);
}

test.for([
  [{}, 1500, 'ok'],
  [{ alice: 1340, bob: 1340 }, 1340, 'ok'],
  [{ alice: 1339, bob: 1339 }, 1320, 'warning'],
  [{ alice: 1300, bob: 1300 }, 1300, 'warning'],
  [{ alice: 1300 }, 1300, 'warning'],
  [{ bob: 1250 }, 1200, 'warning'],
  [{ alice: 600, bob: 600 }, 576, 'warning'],
] as const)('on a path with the limits %o, doctor names an MTU of %d: %s', async ([limits, mtu, status]) => {
  const finding = await examinePunch(await narrowWorld(limits));
  expect(finding).toMatchObject({ check: 'Punch', status, detail: expect.stringContaining(`an MTU of ${mtu}.`) });
  expect(finding.detail.includes('A transparent tunnel needs 1340')).toBe(status === 'warning');
});

test("with a released peer, which does not say what it found, doctor names this host's own figure", async () => {
  const sim = await narrowWorld({ alice: 1200, bob: 1400 });
  sim.bob.tap = (wire) => ({ ...wire, send: (text) => wire.send(text.replace(/,"pathMtu":\d+/, '')) });
  expect((await examinePunch(sim)).detail).toContain('an MTU of 1400.');
});

test('doctor names the entries of "uplinks" that match no link, and fails if none is left', async () => {
  const { alice } = await world();
  Object.assign(alice.daemonSettings, { uplinks: ['eht0', '!eth*', '!wwan0'] });
  expect(await finish(alice.command({ command: 'examine', peer: null }))).toMatchObject([
    { status: 'warning', detail: '"eht0" in "uplinks" matches no link.' },
    { status: 'warning', detail: '"!wwan0" in "uplinks" matches no link.' },
    { status: 'failure', detail: expect.stringContaining('No link that') },
  ]);
});
