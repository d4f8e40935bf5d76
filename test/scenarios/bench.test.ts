import { withSettings } from '../lab/on-demand.ts';
import {
  scenario as alone,
  awaitBothEnds,
  connectFiles,
  expect,
  expectFailure,
  FORWARDS,
  remember,
  startTransfer,
  until,
} from '../lab/scenario.ts';

const scenario = alone.concurrent;
const NO_PROGRAMS = 'chmod a-x /usr/bin/iperf3 /usr/bin/ping';

function expectFigures(result, generator: string) {
  expect(result).toMatchObject({
    peer: 'bob',
    interface: 'bob',
    generator,
    verdict: expect.stringMatching(/^[^.]+(\.\d[^.]+)*\.( Its gain here is .+, not rate\.)?$/),
  });
  for (const { bitsPerSecond, latencyMs, cpuSecondsPerGigabit } of [result.tailscale, result.tunnel]) {
    for (const figure of [bitsPerSecond, latencyMs, cpuSecondsPerGigabit].flatMap(Object.values))
      expect(figure).toBeGreaterThan(0);
  }
}

scenario('bench needs only what upgrade needs, measures each path apart, and leaves nothing', async ({ lab }) => {
  const [{ alice, bob }, carol] = await Promise.all([lab.transparentPair({ setUp: NO_PROGRAMS }), lab.host('carol')]);
  await Promise.all([lab.control.allowOnly(bob, 642), lab.control.allowOnly(alice), carol.reachesOverTailnet(bob)]);
  // Only the tunnel is held to this rate, so a figure shows which path its load took.
  await alice.site.shape({ direct: 4, relay: 40 });
  await alice.site.keepTailscaleOnRelay();
  await until('the relay', () =>
    alice.succeeds(`tailscale ping -c 1 --until-direct=false ${bob.tailnetAddress} | grep DERP`),
  );
  const asBefore = await remember(alice, bob);

  const result = JSON.parse(await alice.sh(`wirescale bench ${bob.tailnetAddress} --seconds 1 --json`));
  expectFigures(result, 'built-in');
  expect(result.tunnel.bitsPerSecond.send).toBeLessThan(4.4e6);
  expect(result.tailscale.bitsPerSecond.send).toBeGreaterThan(4.4e6);
  await asBefore();

  const interrupted = alice.start('exec wirescale bench bob');
  await interrupted.says('Round 1 of 2: send');
  expectFailure(await interrupted.stop('SIGINT'), 130, 'interrupted', /Interrupted/);
  await asBefore();

  expectFailure(await carol.wirescale('bench bob'), 3, 'no-peer-file', /wirescale allow carol/);
  expectFailure(await carol.wirescale('bench bbo'), 2, 'no-such-tunnel', /Did you mean bob/);
});

scenario(
  'a configured tunnel that bench makes does not become the exit node, and goes even after a crash',
  async ({ lab }) => {
    const { alice, bob } = await lab.pair();
    await Promise.all([alice, bob].map(({ site }) => site.shape({ direct: 20, relay: 20 })));
    await connectFiles(alice, bob, { AllowedIPs: '0.0.0.0/0' }, FORWARDS);
    const job = alice.start('exec wirescale bench bob --seconds 1');
    await job.says('Round 1 of 2: both', { seconds: 60 });
    expect(await alice.wireGuardBytes('bob')).toBeGreaterThan(200_000);
    expect(JSON.parse(await alice.sh('wirescale status --json')).exitNode).toBeNull();
    await alice.daemon.stop('SIGKILL');
    await alice.startDaemon();
    await awaitBothEnds(alice, bob, undefined);
  },
);

scenario('with a peer of version 2.0.0, bench uses iperf3 whichever host asks', async ({ lab }) => {
  const [alice, bob, carol] = await Promise.all([
    lab.host('alice'),
    lab.host('bob', 'cone', { ...withSettings('accept = alice'), released: true }),
    lab.host('carol'),
  ]);
  await Promise.all([alice, bob].map(({ site }) => site.shape({ direct: 20, relay: 20 })));
  await Promise.all([alice.reachesOverTailnet(bob), carol.reachesOverTailnet(alice)]);
  await alice.sh('wirescale upgrade bob');
  await awaitBothEnds(alice, bob, 'up');
  expectFigures(JSON.parse(await alice.sh('wirescale bench bob --seconds 1 --json')), 'iperf3');

  await awaitBothEnds(alice, bob, 'up');
  const job = bob.start('exec wirescale bench alice --seconds 1');
  await until('the server', () => alice.succeeds('ps -o user= -C iperf3 | grep -qx nobody'));
  expect(await carol.succeeds(`socat -u /dev/null TCP:${alice.tailnetAddress}:41643,connect-timeout=0.5`)).toBe(false);
  await job.says('Round 1 of 2: receive');
  await job.stop('SIGINT');
  await until(
    'the server to go',
    async () => !(await alice.succeeds('pgrep iperf3 || nft list chain inet wirescale bench')),
  );
  const transfer = await startTransfer(alice, bob, bob.tailnetAddress);
  await transfer.goesByTunnel();
  await transfer.finish();
});
