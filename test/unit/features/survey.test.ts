import { expect, test, vi } from 'vitest';
import { formatSurvey } from '../../../src/cli/peers.ts';
import { finish, pass, useVirtualTime, world } from '../simulation/world.ts';

useVirtualTime();

const surveyBy = (host, names = []) => finish(host.command({ command: 'survey', names }));

test('it tells a willing daemon from one that refuses and from none, and changes nothing', async () => {
  const { alice, bob, carol, journal } = await world({ kind: 'transparent', withCarol: true });
  carol.reload({ accept: ['*', '!alice'] });
  const disks = () => [alice, bob, carol].map((host) => [[...host.disk], host.daemon.stats.punches.size]);
  const before = disks();
  expect(await surveyBy(alice)).toMatchObject([
    { peer: 'bob', tailscale: 'relayed', daemon: 'running', accepts: true, path: 'tailscale', helps: 'yes' },
    { peer: 'carol', daemon: 'running', version: expect.stringMatching(/^2\./), accepts: false },
  ]);
  await pass(5);
  expect([disks(), journal]).toEqual([before, []]);
  carol.crash();
  expect(await surveyBy(alice, ['carol'])).toMatchObject([{ daemon: 'absent', version: null, accepts: null }]);
  carol.tailscaled.node.online = false;
  expect(await surveyBy(alice, ['carol'])).toMatchObject([
    { tailscale: 'offline', daemon: 'unknown', helps: 'unknown' },
  ]);
  carol.tailscaled.node.os = 'windows';
  expect(await surveyBy(alice)).toHaveLength(1);
});

test('it gives the way of the traffic, a pause there, and a call that gets no answer', async () => {
  const { alice, bob } = await world({ kind: 'transparent' });
  alice.tailscaled.path = { address: '198.51.100.2', port: 41641 };
  await finish(alice.upgrade());
  expect(await surveyBy(alice)).toMatchObject([{ tailscale: 'direct', path: 'tunnel', helps: 'a-little' }]);
  await finish(bob.command({ command: 'pause', names: [] }));
  expect(await surveyBy(alice)).toMatchObject([
    { accepts: false, refusal: 'bob says: bob has paused tunnels.', path: 'tailscale' },
  ]);
  alice.mayCall = false;
  expect(await surveyBy(alice)).toMatchObject([{ daemon: 'blocked', accepts: null }]);
});

test('wireguard-go on the peer means no gain on a direct path, which only a caller with consent learns', async () => {
  const { alice, bob } = await world({ kind: 'transparent' });
  alice.tailscaled.path = { address: '198.51.100.2', port: 41641 };
  bob.crash();
  bob.kernel.backendName = 'userspace';
  await finish(bob.start());
  expect(await surveyBy(alice)).toMatchObject([{ helps: 'no' }]);
  bob.reload({ accept: [] });
  expect(await surveyBy(alice)).toMatchObject([{ accepts: false, helps: 'a-little' }]);
});

test('500 peers that never answer are asked 128 at a time, within 20 s', async () => {
  const { alice } = await world({ kind: 'transparent' });
  const { self, peers } = await finish(alice.daemon.tailnet.everyone());
  const crowd = Array.from({ length: 500 }, (_, number) => ({ ...peers[0], id: `n${number}`, name: `node${number}` }));
  vi.spyOn(alice.daemon.tailnet, 'everyone').mockResolvedValue({ self, peers: crowd });
  const calls = [];
  let most = 0;
  vi.spyOn(alice.daemon, 'dial').mockImplementation((_pair, _purpose, signal) => {
    calls.push(signal);
    most = Math.max(most, calls.filter(({ aborted }) => !aborted).length);
    return new Promise(() => undefined);
  });
  const began = Date.now();
  expect((await surveyBy(alice)).map(({ daemon }) => daemon)).toEqual(Array(500).fill('blocked'));
  expect([most, Date.now() - began < 20_000]).toEqual([128, true]);
});

test('among hundreds of peers, those with a daemon come first and the rest share rows', () => {
  const peer = (name, more) => ({ peer: name, version: null, accepts: null, path: 'tailscale', helps: 'yes', ...more });
  const absent = { tailscale: 'relayed', daemon: 'absent', explanation: 'it has no wirescale daemon' };
  const found = [
    ...Array.from({ length: 500 }, (_, number) => peer(`node${number}`, absent)),
    peer('zed', { tailscale: 'relayed', daemon: 'running', version: '2.2.0', accepts: true, explanation: 'so' }),
  ];
  expect(formatSurvey(found).split('\n')).toEqual([
    'PEER       TAILSCALE  DAEMON  ACCEPTS US  GOES BY    TUNNEL HELPS',
    'zed        relayed    2.2.0   yes         Tailscale  likely',
    '500 peers  relayed    none    -           Tailscale  likely',
    '',
    'zed: so.',
    '500 peers: it has no wirescale daemon.',
    '--all lists each peer.',
  ]);
  expect(formatSurvey(found, true).split('\n')).toHaveLength(505);
});
