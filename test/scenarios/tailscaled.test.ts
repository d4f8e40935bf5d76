import { DOMAIN } from '../lab/control.ts';
import { BOB, connectFiles, expect, expectFailure, remember, scenario, until } from '../lab/scenario.ts';

scenario('the daemon explains a tailscaled that is absent or logged out, and waits for it', async ({ lab }) => {
  const [alice, bob] = await Promise.all([lab.host('alice'), lab.host('bob', 'cone', { tailscale: false })]);
  await connectFiles(alice, bob);
  expectFailure(await bob.wirescale('upgrade alice'), 1, 'tailscale-unavailable', /tailscaled is not running/);
  await bob.startTailscaled();
  await until('tailscaled to settle', async () => (await bob.run('tailscale status')).output.includes('Logged out'));
  expectFailure(await bob.wirescale('upgrade alice'), 1, 'tailscale-unavailable', /logged out.*tailscale up/);

  await bob.logIn();
  await alice.reachesOverTailnet(bob);
  await bob.daemon.says('Listening for peers');
  await alice.sh('wirescale upgrade bob');
  expect(await alice.pings(BOB)).toBe(true);
});

scenario('userspace networking is explained', async ({ lab }) => {
  const alice = await lab.host('alice', 'cone', { tailscale: false });
  await alice.startTailscaled('--tun=userspace-networking');
  await alice.logIn();
  expectFailure(await alice.wirescale('upgrade bob'), 1, 'tailscale-unavailable', /userspace-networking/);
});

scenario("tailscaled's socket can be elsewhere", async ({ lab }) => {
  const { alice } = await lab.pair();
  await alice.sh('mv /run/tailscale/tailscaled.sock /run/elsewhere.sock');
  await alice.restartDaemon('--tailscale-socket /run/elsewhere.sock');
  await alice.sh('wirescale upgrade bob');
  expect(await alice.pings(BOB)).toBe(true);
});

scenario('the daemon listens on the tailnet only, through a restart and a new address', async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  const listeners = async () => (await bob.sh("ss -Hltn 'sport = :642' | awk '{ print $4 }' | sort")).split('\n');
  await bob.stopTailscaled();
  await bob.startTailscaled();
  await lab.control.edit(bob, { Address: '100.64.9.9/32' });
  bob.tailnetAddress = '100.64.9.9';
  await bob.daemon.says('Listening for peers on 100.64.9.9');
  expect(await listeners()).toEqual(['100.64.9.9:642', `[${bob.tailnetAddress6}]:642`]);
  await alice.reachesOverTailnet(bob);
  await alice.sh('wirescale upgrade bob');
});

scenario('an offline peer is said to be so', async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  await bob.stopTailscaled();
  await until('alice to hear of it', async () => !(await alice.viewOf(bob)).Online);
  const asBefore = await remember(alice);
  expectFailure(await alice.wirescale('upgrade bob'), 4, 'peer-unreachable', /bob is offline/);
  await asBefore();
});

scenario('a peer goes by short name, full name or either address, in any case', async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  await alice.sh('wirescale upgrade BOB');
  for (const name of [`Bob.${DOMAIN}`, `bob.${DOMAIN}.`, bob.tailnetAddress, bob.tailnetAddress6.toUpperCase()]) {
    expect(await alice.sh(`wirescale upgrade ${name}`)).toContain('bob is already up');
  }
});

scenario('a name that fits two shared-in nodes is ambiguous', async ({ lab }) => {
  const [{ alice, bob }, carol] = await Promise.all([lab.pair(), lab.host('carol')]);
  await lab.control.edit(bob, { Name: 'nas.one.example.' });
  await lab.control.edit(carol, { Name: 'nas.two.example.' });
  await until('alice to hear of it', async () => (await alice.viewOf(carol))?.DNSName === 'nas.two.example.');
  expectFailure(await alice.wirescale('upgrade nas'), 1, 'ambiguous-peer', /nas\.\w+\.example .* or nas\.\w+\.example/);
});

scenario('a new node under an old name is refused, either way, until root forgets the old one', async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  await alice.sh('wirescale upgrade bob; wirescale down bob');
  await lab.control.edit(bob, { Deleted: true });
  const newBob = await lab.host('newbob');
  await lab.control.edit(newBob, { Name: `bob.${DOMAIN}.` });
  await connectFiles(alice, newBob);
  await until('the new name', async () => (await alice.viewOf(newBob))?.DNSName === `bob.${DOMAIN}.`);
  await alice.reachesOverTailnet(newBob);

  expectFailure(await alice.wirescale('upgrade bob'), 1, 'identity-changed', /wirescale forget bob/);
  expectFailure(await newBob.wirescale('upgrade alice'), 1, 'identity-changed', /wirescale forget bob" on alice/);
  await alice.sh('wirescale forget bob; wirescale upgrade bob');
  expect(await alice.tunnel('bob')).toMatchObject({ peerId: newBob.nodeId, state: 'up' });
});
