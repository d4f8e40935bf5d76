import { expect, test } from 'vitest';
import { TABLE } from '../../../src/routing/numbers.ts';
import { betterUplink, uplinkForRound } from '../../../src/traversal/uplinks.ts';
import { finish, pass, secondsUntil, useVirtualTime, world } from '../simulation/world.ts';

useVirtualTime();

const PEER = { endpoints: [{ address: '10.5.0.2' }] };
const WAYS = { works: '0.0.0.0/0', dead: '0.0.0.0/0', ipv6: '::/0', near: '10.5.0.0/24', lan: '10.6.0.0/24' };
const routeBy = (device: string, destination: string) => ({ device, destination, table: TABLE.main });

/** A host with the links a, b and c in that order, each in one of those states or down. */
function hostWith(...states: string[]) {
  const links = ['a', 'b', 'c'];
  const asked: string[] = [];
  const network = {
    uplinks: () => links,
    hostRoutes: async () => states.flatMap((state, index) => (WAYS[state] ? routeBy(links[index], WAYS[state]) : [])),
    stunAnswersBy: async (link: string) => asked.push(link) && states[links.indexOf(link)] === 'works',
  };
  return { network, asked };
}

test.for([
  [['works', 'works', 'down'], undefined, 'aba'],
  [['dead', 'down', 'works'], undefined, 'ccc'],
  [['lan', 'ipv6', 'near'], undefined, 'bcb'],
  [['dead', 'dead', 'down'], undefined, 'aba'],
  [['works', 'works', 'works'], 'b', 'aab'],
  [['dead', 'dead', 'works'], 'b', 'bbb'],
] as const)(
  'with links that are %j, and a tunnel that works by %s, the rounds use %s',
  async ([states, has, wanted]) => {
    const { network } = hostWith(...states);
    const used: string[] = [];
    for (const round of [0, 1, 2]) used.push(await uplinkForRound(network, PEER, { round, last: used.at(-1), has }));
    expect(used.join('')).toBe(wanted);
  },
);

test('a standby link sends nothing while a better one works', async () => {
  const { network, asked } = hostWith('works', 'works', 'works');
  expect([await uplinkForRound(network, PEER), await betterUplink(network, PEER, 'a'), asked]).toEqual([
    'a',
    undefined,
    ['a'],
  ]);
});

test('with no allowed link, the error names the setting, and the peer is told where to look', async () => {
  const { alice, bob } = await world();
  Object.assign(bob.daemonSettings, { uplinks: ['!eth0'] });
  bob.hostRoutes = [routeBy('eth0', WAYS.works), routeBy('docker0', WAYS.lan)];
  const failureOf = (host) => finish(host.upgrade().catch((error) => error));
  expect(await failureOf(bob)).toMatchObject({
    code: 'no-uplink',
    message: expect.stringContaining('"uplinks = !eth0"'),
  });
  expect(await failureOf(alice)).toMatchObject({
    code: 'no-uplink',
    hint: expect.stringContaining('daemon.ini on bob'),
  });
});

test('a tunnel moves when a preferred link returns, even under the next daemon, and then stays', async () => {
  const { alice } = await world();
  Object.assign(alice.daemonSettings, { uplinks: ['eth1', 'eth0'] });
  alice.hostRoutes = [routeBy('eth0', '::/0')];
  await finish(alice.upgrade());
  alice.crash();
  await finish(alice.start());
  await pass(15);
  expect(await alice.shown()).toMatchObject({ state: 'up', uplink: 'eth0' });
  alice.hostRoutes.push(routeBy('eth1', '::/0'));
  await secondsUntil(() => alice.linkOf(alice.device().listenPort) === 'eth1', 11);
  const { listenPort } = alice.device();
  await pass(30);
  expect(await alice.shown()).toMatchObject({ state: 'up', uplink: 'eth1', listenPort });
});
