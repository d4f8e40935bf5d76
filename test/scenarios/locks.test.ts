import { DOMAIN } from '../lab/control.ts';
import type { Host } from '../lab/host.ts';
import { connectFiles, expect, expectFailure, shareLab, test, until } from '../lab/scenario.ts';

let alice: Host;
let bob: Host;
shareLab(async (lab) => ({ alice, bob } = await lab.pair()));

const fourTimes = <T>(make: (index: number) => T) => [0, 1, 2, 3].map(make);

test('of four daemons that start at once, one becomes the daemon', async () => {
  await alice.sh('wirescale daemon stop');
  const daemons = fourTimes(() => alice.start('exec wirescale daemon start'));
  const ended = [];
  for (const daemon of daemons) void daemon.ended.then((job) => ended.push(job));
  await until('three of them to give up', async () => ended.length >= 3, 20);
  for (const job of ended) expectFailure(job, 1, 'daemon-running', /daemon stop/);
  alice.daemon = daemons.find((daemon) => !ended.includes(daemon));
  await alice.daemon.says('Ready');
});

test('concurrent allow commands all take effect', async () => {
  await Promise.all(fourTimes((index) => alice.sh(`wirescale allow tag:t${index}`)));
  const tags = (await alice.sh('cat /etc/wirescale/daemon.ini')).match(/tag:t\d/g);
  expect(tags.sort()).toEqual(fourTimes((index) => `tag:t${index}`));
});

test('concurrent down commands with no daemon all succeed, and the hook runs once', async () => {
  await connectFiles(alice, bob, { PreDown: 'echo ran >>/run/hook; sleep 1' });
  await alice.sh('wirescale upgrade bob; wirescale daemon stop');
  await Promise.all(fourTimes(() => alice.sh('wirescale down --all')));
  expect(await alice.sh('cat /run/hook')).toBe('ran');
  expect(await alice.hasLink('bob')).toBe(false);
  await alice.startDaemon();
});

test('down and status take 600 names, with a daemon and without', async () => {
  const names = `$(yes bob.${DOMAIN} | head -600)`;
  await alice.sh(`wirescale upgrade bob; wirescale status ${names} | grep bob`);
  expectFailure(await alice.wirescale('down bob host{1..600}'), 2, 'no-such-tunnel', /named "host/);
  expect(await alice.sh(`wirescale down ${names}`)).toContain('bob is down');
  await alice.sh('wirescale upgrade bob; wirescale daemon stop');
  expect(await alice.sh(`wirescale down ${names}`)).toContain('bob is down');
  await alice.startDaemon();
});

test('a daemon that starts during such a command waits for it', async () => {
  await connectFiles(alice, bob, { PreDown: 'touch /run/begun; sleep 3; touch /run/ended' });
  await alice.sh('wirescale upgrade bob; wirescale daemon stop');
  const first = alice.sh('wirescale down bob');
  await until('the hook to start', () => alice.succeeds('test -e /run/begun'));
  const second = alice.sh('wirescale down --all');
  await alice.startDaemon();
  expect(await alice.succeeds('test -e /run/ended')).toBe(true);
  await Promise.all([first, second]);
});

test('a killed daemon leaves no lock behind with its wireguard-go or its hooks', async () => {
  await connectFiles(alice, bob, { PostUp: 'sleep 60 >/dev/null 2>&1 &' });
  await alice.sh('wirescale upgrade bob');
  await alice.daemon.stop('SIGKILL');
  await alice.sh('wirescale daemon tidy');
  await alice.startDaemon();
  expect(await alice.tunnel('bob')).toMatchObject({ state: 'up' });
  expectFailure(await alice.wirescale('daemon tidy'), 1, 'daemon-running', /daemon stop/);
});
