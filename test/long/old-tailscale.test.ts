import { built } from '../lab/paths.ts';
import { BOB, expect, scenario, until } from '../lab/scenario.ts';
import { seenAs, serveSourceAddress } from '../lab/web.ts';

const OLD = { setUp: `ln -sf ${built('old-tailscale')}/tailscale* /usr/local/bin/` };

scenario('on an old tailscaled, a configured tunnel comes up, recovers and is revoked', async ({ lab }) => {
  const { alice, bob } = await lab.pair('cone', 'cone', OLD);
  expect(await alice.sh('tailscale version')).toMatch(/^1\.62\./);
  await alice.sh('wirescale doctor bob; wirescale upgrade bob; wirescale recover bob');
  expect(await alice.pings(BOB)).toBe(true);
  await lab.control.edit(bob, { Deleted: true });
  await alice.awaitTunnel('bob', undefined);
});

scenario('on an old tailscaled, a transparent tunnel follows the ACLs', async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair(OLD);
  await serveSourceAddress(bob, 9000);
  await alice.sh('wirescale upgrade bob');
  await bob.awaitTunnel('alice', 'up');
  expect(await seenAs(alice, bob.tailnetAddress, 9000)).toBe(alice.tailnetAddress);
  await lab.control.allowOnly(bob, 642);
  await until(
    'the port to close',
    async () => !(await seenAs(alice, bob.tailnetAddress, 9000, ',connect-timeout=0.5')),
  );
  expect(await alice.tunnel('bob')).toMatchObject({ kind: 'transparent', state: 'up' });
});
