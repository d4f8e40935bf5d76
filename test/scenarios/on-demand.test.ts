import {
  carries,
  decisions,
  onDemand,
  pathTo,
  QUICK_RELAY,
  QUICK_TUNNEL,
  relayedPair,
  startFlow,
  withSettings,
} from '../lab/on-demand.ts';
import { acceptRoutes, advertise, lanBehind } from '../lab/routes.ts';
import { scenario as alone, awaitBothEnds, expect, startTransfer, until } from '../lab/scenario.ts';

const scenario = alone.concurrent;
const ACCEPTS = withSettings('accept = *');
const SOON = { seconds: 120 };

scenario('a flow brings a tunnel that beats the relay; silence ends it; down holds', async ({ lab }) => {
  const { alice, bob } = await relayedPair(lab, QUICK_TUNNEL, onDemand('idle-seconds = 4'));
  const shell = await startTransfer(alice, bob, bob.tailnetAddress);
  await alice.sh(`ping -q -c 20 -i 0.2 ${bob.tailnetAddress}`);
  expect([await decisions(alice, bob), await pathTo(alice, bob)]).toEqual([
    {},
    {
      peer: 'bob',
      peerId: bob.nodeId,
      path: 'tailscale',
      reasonCode: 'quiet',
      reason: 'there is no sustained traffic above 500 kbit/s',
    },
  ]);

  // Both hosts see this flow, so both start.
  const flow = await startFlow(alice, bob, bob.tailnetAddress6);
  await until('the verdict', async () => (await decisions(alice, bob)).kept, 120);
  await carries(alice, 'bob');
  expect(await decisions(alice, bob)).toEqual({ started: 1, kept: 1 });
  expect(await bob.tunnel('alice')).toMatchObject({ onDemand: true, state: 'up' });
  expect((await alice.sh('wirescale status')) + (await bob.sh('wirescale status'))).toMatch(
    /^(alice|bob) +tunnel +the tunnel carried [\d.]+ Mbit.s, against [\d.]+ .bit.s on Tailscale$/m,
  );
  await Promise.all([flow.stop(), shell.finish()]);
  await awaitBothEnds(alice, bob, undefined);
  expect(await decisions(alice, bob)).toMatchObject({ idle: expect.any(Number) });

  await startFlow(bob, alice, alice.tailnetAddress);
  await awaitBothEnds(alice, bob, 'up');
  await bob.sh('wirescale down alice');
  await alice.daemon.says('Not upgrading bob for now: bob says: bob has taken the tunnel down', SOON);
  expect([await bob.tunnels(), (await pathTo(bob, alice)).reason]).toEqual([
    [],
    expect.stringMatching(/taken down here/),
  ]);
});

scenario(
  'a slow direct path keeps a flow that fits it, and loses one that does not, until a path changes',
  async ({ lab }) => {
    const { alice, bob } = await relayedPair(lab, QUICK_RELAY, onDemand(), ACCEPTS);
    const shell = await startTransfer(alice, bob, bob.tailnetAddress);
    const modest = await startFlow(alice, bob, bob.tailnetAddress, '1M');
    await alice.daemon.says('Traffic for bob stays in the tunnel: the tunnel carried', SOON);
    await carries(alice, 'bob', 200_000);
    await modest.stop();

    const flow = await startFlow(alice, bob, bob.tailnetAddress, '5M');
    await alice.daemon.says('bob goes by Tailscale: the tunnel carried', SOON);
    await awaitBothEnds(alice, bob, undefined);
    await shell.goesByTailscale();
    expect(await pathTo(alice, bob)).toMatchObject({
      path: 'tailscale',
      reasonCode: 'slower',
      reason: expect.stringMatching(/against/),
    });
    expect(await decisions(alice)).toEqual({ started: 1, kept: 1, slower: 1 });

    expect((await alice.wirescale('upgrade bob')).stderr).toMatch(/Warning: This is likely the slower path/);
    await alice.sh('wirescale down --suspend bob');

    await Promise.all([alice, bob].map(({ site }) => site.shape(QUICK_TUNNEL)));
    const from = alice.daemon.output.length;
    await alice.sh('ip address add 172.16.1.99/24 dev eth0');
    await alice.daemon.says('Traffic for bob stays in the tunnel: the tunnel carried', { ...SOON, from });
    await carries(alice, 'bob', 200_000);
    expect(await decisions(alice)).toEqual({ started: 2, slower: 1, kept: 2 });
    await Promise.all([flow.stop(), shell.finish()]);
  },
);

scenario('traffic to a subnet counts for its router, and a tunnel that root then asks for stays', async ({ lab }) => {
  const { alice, bob } = await relayedPair(lab, QUICK_TUNNEL, onDemand('idle-seconds = 3'), ACCEPTS);
  const lan = await lanBehind(lab, bob, 44);
  await Promise.all([advertise(lab, bob, lan.routes), acceptRoutes(alice)]);
  await until('the route', () => alice.pings(lan.address));
  const flow = await startFlow(alice, lan.device, lan.address, '1M');
  await alice.daemon.says('Traffic for bob stays in the tunnel: the tunnel carried', SOON);
  await carries(alice, 'bob', 200_000);

  expect(JSON.parse(await bob.sh('wirescale upgrade alice --json'))).toMatchObject({
    changed: true,
    tunnel: { onDemand: false },
  });
  await flow.stop();
  await until('alice to learn that', async () => /asked for the tunnel/.test((await pathTo(alice, bob)).reason));
  await awaitBothEnds(alice, bob, 'up');
});

scenario('wireguard-go does not displace a direct Tailscale, and a peer that cannot is asked once', async ({ lab }) => {
  const [alice, bob, carol, dave] = await Promise.all([
    lab.host('alice', 'cone', onDemand()),
    lab.host('bob', 'cone', ACCEPTS),
    lab.site('cone').then((site) => site.keepTailscaleOnRelay().then(() => lab.host('carol', site))),
    lab.site('cone').then((site) => site.keepTailscaleOnRelay().then(() => lab.host('dave', site, { daemon: false }))),
  ]);
  await until('a direct path', () => alice.succeeds(`tailscale ping ${bob.tailnetAddress}`), 120);
  await Promise.all([carol, dave].map((peer) => alice.reachesOverTailnet(peer)));
  await Promise.all([bob, carol, dave].map((peer) => startFlow(alice, peer, peer.tailnetAddress, '2M')));
  await until('three decisions', async () => (await alice.log()).match(/Not upgrading/g)?.length === 3, 120);
  expect(await Promise.all([bob, carol, dave].map(async (peer) => (await pathTo(alice, peer)).reason))).toEqual([
    expect.stringMatching(/alice has no kernel WireGuard/),
    expect.stringMatching(/carol has not allowed alice/),
    expect.stringMatching(/No wirescale daemon/),
  ]);

  const { stdout, stderr } = await alice.wirescale('upgrade bob');
  expect([stdout, stderr]).toEqual([
    expect.stringMatching(/Success/),
    expect.stringMatching(/Warning: .*likely slower/),
  ]);
  expect(await decisions(alice)).toEqual({ declined: 1, failed: 2 });
});

scenario('a peer of version 2.0.0 gets a tunnel on demand too, and loses it when idle', async ({ lab }) => {
  const released = { ...ACCEPTS, released: true };
  const { alice, bob } = await relayedPair(lab, QUICK_TUNNEL, onDemand('idle-seconds = 3'), released);
  const flow = await startFlow(alice, bob, bob.tailnetAddress);
  await alice.daemon.says('Traffic for bob stays in the tunnel: the tunnel carried', SOON);
  await carries(alice, 'bob');
  await flow.stop();
  await awaitBothEnds(alice, bob, undefined);
});
