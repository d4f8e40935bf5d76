import type { Host } from '../lab/host.ts';
import { BOB, connectFiles, expect, shareLab, test, until } from '../lab/scenario.ts';

let alice: Host;
let bob: Host;
shareLab(async (lab) => {
  const setUp = 'mkdir /etc/wirescale; echo "takeover = true" >/etc/wirescale/daemon.ini';
  ({ alice, bob } = await lab.pair('cone', 'cone', { vm: true, setUp }));
  await alice.site.drop('iifname lan udp sport != 41641');
});

const goDirect = () =>
  until('a direct tailnet path', () => alice.succeeds(`tailscale ping ${bob.tailnetAddress}`), 120);
const tailscaledHasItsPort = (host: Host) => host.succeeds("ss -Hlunp4 'sport = :41641' | grep -q tailscaled");

test('behind a firewall that opens only 41641 the port is taken over, even if the command hangs up at the cut', async () => {
  await goDirect();
  const cli = alice.start('exec wirescale upgrade bob');
  await cli.says('Taking over UDP port 41641', { seconds: 120 });
  await until('the cut', async () => !(await tailscaledHasItsPort(alice)));
  await cli.stop('SIGHUP');
  expect(await alice.awaitTunnel('bob', 'up', 120)).toMatchObject({ path: 'takeover', listenPort: 41641 });
  await until('traffic to flow', () => alice.pings(BOB));
  await alice.reachesOverTailnet(bob);
});

test('such a tunnel recovers with no further restart, and down gives the port back', async () => {
  const pid = await alice.sh('pgrep -x tailscaled');
  await bob.site.changeAddress();
  await alice.awaitTunnel(
    'bob',
    ({ state, endpoint }) => state === 'up' && endpoint.includes(bob.site.publicAddress),
    150,
  );
  expect([await alice.pings(BOB), await alice.sh('pgrep -x tailscaled')]).toEqual([true, pid]);
  await alice.sh('wirescale down bob');
  for (const host of [alice, bob]) await until('the port to go back', () => tailscaledHasItsPort(host));
});

test('tailscaled comes back if the daemon is killed while it is stopped', async () => {
  await connectFiles(alice, bob);
  await alice.sh(`mkdir /run/systemd/system/tailscaled.service.d
    printf '[Service]\nExecStopPost=systemctl kill --kill-whom=main --signal=KILL wirescaled\n' >/run/systemd/system/tailscaled.service.d/lab.conf
    systemctl daemon-reload`);
  await goDirect();
  expect((await alice.wirescale('upgrade bob')).stderr).toContain('daemon-unavailable');
  await until('tailscaled to come back', () => tailscaledHasItsPort(alice), 120);
  await alice.reachesOverTailnet(bob);
});

test("tailscaled is found on the snap's socket, and a takeover restarts the snap's unit", async () => {
  const [unit, socket] = ['snap.tailscale.tailscaled.service', '/var/snap/tailscale/common/socket/tailscaled.sock'];
  await bob.sh('wirescale down --all; systemctl restart wirescaled');
  await alice.sh(`wirescale daemon stop; wirescale down --all; systemctl stop tailscaled; rm -f /run/tailscale/*.sock
    systemctl start wirescaled
    sed 's|/run/tailscale/tailscaled.sock|${socket}|' /etc/systemd/system/tailscaled.service >/etc/systemd/system/${unit}
    mkdir -p $(dirname ${socket}); systemctl start ${unit}`);
  await until(
    'a direct tailnet path',
    () => alice.succeeds(`tailscale --socket=${socket} ping ${bob.tailnetAddress}`),
    120,
  );
  const pid = await alice.sh('pgrep -x tailscaled');
  await alice.sh('wirescale upgrade bob');
  expect(await alice.tunnel('bob')).toMatchObject({ path: 'takeover', listenPort: 41641 });
  await until('traffic to flow', () => alice.pings(BOB));
  await until('tailscaled to come back', () => alice.succeeds(`systemctl is-active ${unit}`));
  expect(await alice.sh('pgrep -x tailscaled')).not.toBe(pid);
});
