import { scenario as alone, awaitBothEnds, BOB, connectFiles, expect, startTransfer, until } from '../lab/scenario.ts';

const scenario = alone.concurrent;
const signalTo = (device: string, name: string) => `pkill -${name} --full --exact 'wireguard-go ${device}'`;

scenario("SIGSTOP to an idle tunnel's wireguard-go brings a fallback, and nothing else hangs", async ({ lab }) => {
  const [{ alice, bob }, carol] = await Promise.all([lab.transparentPair(), lab.host('carol')]);
  await Promise.all([carol.sh('wirescale allow alice'), alice.reachesOverTailnet(carol)]);
  await alice.sh('wirescale upgrade bob carol');
  await Promise.all([awaitBothEnds(alice, bob, 'up'), awaitBothEnds(alice, carol, 'up')]);

  await alice.sh(signalTo('bob', 'STOP'));
  const transfer = await startTransfer(alice, bob, bob.tailnetAddress);
  await transfer.goesByTailscale();
  expect(await alice.tunnel('bob')).toMatchObject({ state: 'fallback', reason: 'its wireguard-go does not answer' });
  expect(await alice.tunnel('carol')).toMatchObject({ state: 'up' });
  await (await startTransfer(alice, carol, carol.tailnetAddress)).goesByTunnel();
  expect(await alice.log()).not.toContain('Traffic for carol is back on Tailscale');

  await alice.sh(signalTo('bob', 'CONT'));
  await transfer.goesByTunnel();
  await transfer.finish();
});

scenario('SIGKILL to wireguard-go makes the tunnel again, but deleting its link ends it', async ({ lab }) => {
  const { alice, bob } = await lab.pair('cone', 'cone');
  await connectFiles(alice, bob);
  await alice.sh('wirescale upgrade bob');
  for (const [host, device] of [
    [alice, 'bob'],
    [bob, 'alice'],
  ] as const) {
    const { createdAt } = await host.awaitTunnel(device, 'up');
    await host.sh(signalTo(device, 'KILL'));
    await host.awaitTunnel(device, (tunnel) => tunnel.state === 'up' && tunnel.createdAt !== createdAt);
    await until('a ping through the new tunnel', () => alice.pings(BOB));
  }
  await alice.sh('ip link delete bob');
  await awaitBothEnds(alice, bob, undefined);
  expect(await alice.ended()).toMatchObject([{ reason: 'its interface was deleted', returning: false }]);
});
