// This version against a build of each release. Other files cover bench and on-demand tunnels with 2.0.0.
import type { Host } from '../lab/host.ts';
import type { Lab } from '../lab/lab.ts';
import { carries, decisions, onDemand, QUICK_TUNNEL, relayedPair, startFlow, withSettings } from '../lab/on-demand.ts';
import { RELEASES, type Release } from '../lab/paths.ts';
import { scenario as alone, awaitBothEnds, BOB, connectFiles, expect, expectFailure, until } from '../lab/scenario.ts';

const scenario = alone.concurrent;
const ROLES = ['initiator', 'responder'] as const;
const CASES = RELEASES.flatMap((release) => ROLES.map((role) => ({ release, role })));

/** alice is the initiator, and bob has allowed her. `old` is the one that runs the release. */
async function mixedPair(lab: Lab, release: Release, role: (typeof ROLES)[number]) {
  const [alice, bob] = await Promise.all([
    lab.host('alice', 'cone', { released: role === 'initiator' && release }),
    lab.host('bob', 'cone', { ...withSettings('accept = alice'), released: role === 'responder' && release }),
  ]);
  await alice.reachesOverTailnet(bob);
  return { alice, bob, old: role === 'initiator' ? alice : bob };
}

/** Waits until a burst of pings is answered, and WireGuard's counters show that it crossed that link. */
function awaitRiding(host: Host, link: string, address: string) {
  return until(`${address} to ride ${link}`, async () => {
    const before = await host.wireGuardBytes(link);
    const isAnswered = await host.succeeds(`ping -q -c 20 -i 0.002 -w 1 -s 1000 ${address}`);
    return isAnswered && (await host.wireGuardBytes(link)) - before > 40_000;
  });
}

/** Each end in turn asks for a new path, and traffic to that address of bob's rides it. */
async function recoverFromBothEnds(alice: Host, bob: Host, address: string) {
  for (const [asking, other] of [
    [alice, bob],
    [bob, alice],
  ]) {
    const before = await other.tunnel(asking.name);
    await asking.sh(`wirescale recover ${other.name}`);
    await other.awaitRecovery(before);
    await awaitBothEnds(alice, bob, 'up');
    await awaitRiding(alice, 'bob', address);
  }
}

async function expectNoTunnel(alice: Host, bob: Host) {
  await awaitBothEnds(alice, bob, undefined);
  await until('the links to go', async () => !(await alice.hasLink('bob')) && !(await bob.hasLink('alice')));
  expect(await alice.pings(bob.tailnetAddress)).toBe(true);
}

scenario.for(CASES)(
  'with $release as $role, both kinds of tunnel carry, recover and go, and an update adopts them',
  async ({ release, role }, { lab }) => {
    const { alice, bob, old } = await mixedPair(lab, release, role);

    await alice.sh('wirescale upgrade bob');
    await awaitBothEnds(alice, bob, 'up');
    await awaitRiding(alice, 'bob', bob.tailnetAddress);
    await recoverFromBothEnds(alice, bob, bob.tailnetAddress);
    await alice.sh('wirescale down bob');
    await expectNoTunnel(alice, bob);

    await connectFiles(alice, bob);
    await alice.sh('wirescale upgrade bob');
    await awaitRiding(alice, 'bob', BOB);
    await recoverFromBothEnds(alice, bob, BOB);
    await bob.sh('wirescale down alice');
    await expectNoTunnel(alice, bob);

    // The release leaves a transparent tunnel, a configured one, a pin, and the record of a tunnel that has ended.
    await Promise.all([alice, bob].map((host) => host.sh('rm /etc/wirescale/*.conf')));
    await alice.sh('wirescale upgrade bob');
    await awaitBothEnds(alice, bob, 'up');
    await connectFiles(alice, bob, {}, { interface: 'gone' });
    await alice.sh('wirescale upgrade bob -i gone; wirescale down gone');
    await connectFiles(alice, bob, {}, { interface: 'office' });
    await alice.sh('wirescale upgrade bob -i office --persist');
    const savedState = async () => ({
      tunnels: (await old.tunnels()).map((each) => [each.interface, each.kind, each.createdAt, each.persistent]).sort(),
      ended: (await old.ended()).map((each) => each.interface).sort(),
      pins: await old.sh('cat /var/lib/wirescale/pins/*.json'),
    });
    const before = await savedState();
    expect([before.tunnels.length, before.ended]).toEqual([2, expect.arrayContaining(['gone'])]);

    await old.install('current');
    expectFailure(await old.wirescale('daemon start'), 1, 'daemon-running', /daemon stop/);
    // Until the restart, the new program talks to the old daemon.
    expect(await savedState()).toEqual(before);
    expect(await old.sh('wirescale daemon reload; wirescale status; wirescale metrics')).toMatch(
      /^office +.*^wirescale_tunnel_up/ms,
    );
    await old.sh('wirescale daemon stop');
    await old.startDaemon();
    await awaitRiding(alice, 'bob', bob.tailnetAddress);
    await awaitRiding(alice, 'office', BOB);
    expect(await savedState()).toEqual(before);

    // As a reboot would leave it: only /var/lib says that there was a persistent tunnel.
    await old.daemon.stop('SIGKILL');
    await old.sh('ip link delete group 30579; rm -r /run/wirescale');
    await old.startDaemon();
    await old.awaitTunnel('office', 'up');
    await awaitRiding(alice, 'office', BOB);
  },
);

scenario('with 2.1.0, bench uses the built-in generator whichever host asks', async ({ lab }) => {
  const { alice, bob } = await mixedPair(lab, '2.1.0', 'responder');
  await Promise.all([alice, bob].map(({ site }) => site.shape({ direct: 10, relay: 10 })));
  await Promise.all([alice, bob].map((host) => host.sh('chmod a-x /usr/bin/iperf3')));
  await alice.sh('wirescale upgrade bob');
  for (const [asking, other] of [
    [alice, bob],
    [bob, alice],
  ]) {
    await awaitBothEnds(alice, bob, 'up');
    const { generator, tunnel, tailscale } = JSON.parse(
      await asking.sh(`wirescale bench ${other.name} --seconds 1 --json`),
    );
    expect(generator).toBe('built-in');
    expect(
      Math.min(...[tunnel, tailscale].flatMap((path) => Object.values<number>(path.bitsPerSecond))),
    ).toBeGreaterThan(0);
  }
});

scenario.for(ROLES)('with 2.1.0 as %s, an on-demand tunnel is released when idle', async (role, { lab }) => {
  const { alice, bob } = await relayedPair(
    lab,
    QUICK_TUNNEL,
    { ...onDemand('idle-seconds = 3'), released: role === 'initiator' && '2.1.0' },
    { ...withSettings('accept = *'), released: role === 'responder' && '2.1.0' },
  );
  const flow = await startFlow(alice, bob, bob.tailnetAddress);
  await until('the verdict', async () => (await decisions(alice)).kept, 120);
  await carries(alice, 'bob');
  await flow.stop();
  await expectNoTunnel(alice, bob);
  expect(await decisions(alice)).toEqual({ started: 1, kept: 1, idle: 1 });
});
