// What the splice must do whatever the host is like: fail closed, leave nothing, and work with version 2.0.0.
import { expectClosedAfter, expectSavedRulesetToLoad, LOSSES } from '../lab/other-hosts/fail-closed.ts';
import { echoes, startEcho } from '../lab/other-hosts/probes.ts';
import { scenario as alone, awaitBothEnds, expect, remember, startTransfer, until } from '../lab/scenario.ts';
import { seenAs, serveSourceAddress } from '../lab/web.ts';

const scenario = alone.concurrent;

scenario.for(Object.keys(LOSSES))(
  'with the daemon hung, nothing from the tunnel reaches the host once %s',
  async (loss, { lab }) => {
    const { alice, bob } = await lab.transparentPair();
    await alice.sh('wirescale upgrade bob');
    await awaitBothEnds(alice, bob, 'up');
    await expectClosedAfter(loss, alice, bob);
    const transfer = await startTransfer(alice, bob, bob.tailnetAddress);
    await transfer.goesByTunnel();
    await transfer.finish();
  },
);

scenario('a saved ruleset loads without our links, and a crash leaves no qdisc, filter or hop', async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair();
  const asBefore = await remember(alice);
  await alice.sh('wirescale upgrade bob');
  await expectSavedRulesetToLoad(alice);
  await alice.daemon.stop('SIGKILL');
  await alice.sh('wirescale daemon tidy');
  expect(await alice.snapshot()).not.toMatch(/wirescale-hop|clsact|netdev/);
  await alice.sh('wirescale down bob');
  await alice.startDaemon();
  await Promise.all([asBefore(), bob.awaitTunnel('alice', undefined)]);
});

scenario.for(['alice', 'bob'])(
  'under a one-way ACL, UDP replies arrive while only %s has fallen back',
  async (name, { lab }) => {
    const hosts = await lab.transparentPair();
    const { alice, bob } = hosts;
    await lab.control.allowOnly(alice, 1);
    startEcho(bob, 7);
    await alice.sh('wirescale upgrade bob');
    await awaitBothEnds(alice, bob, 'up');
    // The other end stays on the tunnel for as long as something renews the lease of its dead daemon.
    const other = name === 'alice' ? bob : alice;
    other.start('while :; do echo >/dev/udp/127.0.0.1/642 || true; sleep 0.5; done 2>/dev/null');
    await other.daemon.stop('SIGKILL');
    await hosts[name].awaitTunnel(other.name, 'fallback');
    for (const address of [bob.tailnetAddress, bob.tailnetAddress6])
      expect(await echoes(alice, address, 7).run()).toBe('5');
    const carried = other === alice ? 'bob' : 'alice';
    expect(await other.sh(`nft list chain inet wirescale to_peer/${carried}; ip link show ${carried}`)).toMatch(
      /^\s+goto into_tunnel\/\S+$/m,
    );
  },
);

scenario(
  'a UDP stream that was asked for once flows on through the upgrade, a reload of our rules and down',
  async ({ lab }) => {
    const { alice, bob } = await lab.transparentPair();
    await lab.control.allowOnly(alice, 1);
    bob.start(`exec node -e "const socket = dgram.createSocket('udp4').bind(7).on('listening', () => console.log('on'));
    socket.on('message', (_, { port, address }) => setInterval(() => socket.send('x'.repeat(1000), port, address), 50))"`);
    await until('the server', () => bob.succeeds("ss -Hlun 'sport = :7' | grep -q ."));
    const subscribe = () => alice.start(`exec 3<>/dev/udp/${bob.tailnetAddress}/7; echo >&3; exec cat <&3`);
    const flows = (stream) => stream.says('x{5000}', { from: stream.output.length });
    const older = subscribe();
    await flows(older);
    await alice.sh('wirescale upgrade bob');
    await awaitBothEnds(alice, bob, 'up');
    const newer = subscribe();
    await Promise.all([flows(older), flows(newer)]);
    await alice.sh('wirescale recover bob');
    await Promise.all([flows(older), flows(newer)]);
    expect(await alice.hearsOn('bob')).toBe('bob');
    await alice.sh('wirescale down bob');
    await flows(older);
  },
);

scenario('when one end falls back, the other follows without any traffic to show it', async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair({ standIn: true });
  await alice.sh('wirescale upgrade bob');
  await awaitBothEnds(alice, bob, 'up');
  await bob.write('/run/spoil.js', "if (path === 'debug') delete reply.PacketFilter");
  await alice.daemon.says('back on Tailscale: bob has moved its own traffic there');
});

scenario.for(['alice', 'bob'])(
  'with version 2.0.0 on %s, a tunnel carries under the ACLs, and is adopted by an update',
  async (name, { lab }) => {
    const [alice, bob] = await Promise.all(
      ['alice', 'bob'].map((each) => lab.host(each, 'cone', { released: each === name })),
    );
    const old = name === 'alice' ? alice : bob;
    await Promise.all([
      bob.sh('wirescale allow alice'),
      alice.reachesOverTailnet(bob),
      serveSourceAddress(alice, 9000),
    ]);
    await lab.control.allowOnly(alice, 1);
    startEcho(bob, 7);
    const [transfer, ipv6] = await Promise.all(
      [bob.tailnetAddress, bob.tailnetAddress6].map((to) => startTransfer(alice, bob, to)),
    );
    await alice.sh('wirescale upgrade bob');
    const { createdAt } = (await awaitBothEnds(alice, bob, 'up'))[0];

    async function expectToCarry() {
      await transfer.goesByTunnel();
      expect([
        await echoes(alice, bob.tailnetAddress, 7).run(),
        await seenAs(bob, alice.tailnetAddress, 9000, ',connect-timeout=0.5'),
      ]).toEqual(['5', undefined]);
    }
    await expectToCarry();
    // Each takes one of the two ways for the old daemon to go.
    await old.daemon.stop(name === 'alice' ? 'SIGTERM' : 'SIGKILL');
    await old.install('current');
    await old.startDaemon();
    await expectToCarry();
    expect(await alice.tunnel('bob')).toMatchObject({ createdAt });
    expect(await old.snapshot()).not.toMatch(/^(5259|5260):|dev (alice|bob) table|iifname "(alice|bob)" counter/m);
    await Promise.all([transfer.finish(), ipv6.finish()]);
  },
);
