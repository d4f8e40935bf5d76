// Updating a host that runs a release under systemd, on kernel WireGuard, while its peer still runs that release.
import { version } from '../../package.json';
import { withSettings } from '../lab/on-demand.ts';
import { built, RELEASES } from '../lab/paths.ts';
import { awaitBothEnds, BOB, connectFiles, expect, scenario, startTransfer, until } from '../lab/scenario.ts';

scenario.for(RELEASES)('install.sh updates %s under transfers in both kinds of tunnel', async (release, { lab }) => {
  lab.extras.push(built('released', release));
  const [alice, bob] = await Promise.all([
    lab.host('alice', 'cone', { vm: true, daemon: false }),
    lab.host('bob', 'cone', { ...withSettings('accept = alice'), released: release }),
  ]);
  // The last steps of that release's install.sh. Its first ones would fetch its dependencies.
  await alice.sh(`cp -r /opt/lab/released.${release}/dist /usr/local/lib/wirescale
    ln -s ../lib/wirescale/wirescale.js /usr/local/bin/wirescale
    wirescale setup --prefix /usr/local --program /usr/local/bin/wirescale`);
  expect(await alice.sh('wirescale --version')).toContain(release);
  await alice.reachesOverTailnet(bob);
  await alice.sh('wirescale upgrade bob');
  await awaitBothEnds(alice, bob, 'up');
  await connectFiles(alice, bob, {}, { interface: 'office' });
  await alice.sh('wirescale upgrade bob -i office --persist');
  const [transparent, configured] = await Promise.all(
    [bob.tailnetAddress, BOB].map((address) => startTransfer(alice, bob, address)),
  );
  await transparent.goesByTunnel();
  const tunnels = async () =>
    (await alice.tunnels()).map((each) => [each.interface, each.backend, each.createdAt]).sort();
  const before = await tunnels();

  await alice.sh('/opt/lab/clone/install.sh');
  await until('the new daemon', async () => (await alice.log()).includes('Adopted office'), 90);
  await transparent.goesByTunnel();
  expect([await alice.sh('wirescale --version'), await tunnels()]).toEqual([expect.stringContaining(version), before]);
  expect(JSON.parse(await alice.sh('wirescale peers --json')).peers).toMatchObject([{ version: release }]);

  await bob.install('current');
  await bob.restartDaemon();
  await transparent.goesByTunnel();
  await Promise.all([transparent.finish(), configured.finish()]);
  expect(await tunnels()).toEqual(before);

  await alice.reboot();
  await until('the persistent tunnel to return', () => alice.pings(BOB), 180);
  expect(await alice.sh('systemctl --failed --no-legend')).not.toMatch(/wirescale|autoremove/);
});
