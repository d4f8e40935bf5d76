// Kernel WireGuard looks its routes up by itself, and only a VM's kernel has VRFs.
import { BOB, expect, scenario } from '../lab/scenario.ts';
import { cable } from '../lab/site.ts';
import { awaitLeavingBy } from '../lab/uplinks.ts';

scenario('kernel WireGuard follows masked rules and "uplinks" on a host with a VRF', async ({ lab }) => {
  const [{ alice, bob }, second] = await Promise.all([lab.pair('cone', 'cone', { vm: true }), lab.site('cone')]);
  // A VM has one card, so the two sites share its wire.
  await cable(alice.site.router, 'across', second.router, 'across');
  await Promise.all([alice.site, second].map(({ router }) => router.sh('ip link set across master lan')));
  const plugIn = `ip link set eth1 up; ip route add default via ${second.lan}.1 table 3`;
  // In its usual mode, Tailscale itself does not work once the local table's rule has been moved.
  await alice.sh(`tailscale set --netfilter-mode=off 2>&1; sysctl -q net.ipv4.conf.all.arp_ignore=1
    ip link add eth1 link eth0 type macvlan; ip address add ${second.newPort().address}/24 dev eth1; ${plugIn}
    ip rule add priority 2003 fwmark 0x300/0x3f00 lookup 3
    ip link add mgmt up type vrf table 1001; ip rule add priority 32765 lookup local; ip rule delete priority 0`);
  const byEth0 = () => awaitLeavingBy(alice, bob, BOB, 'eth0', alice.site.publicAddress);
  const byEth1 = () => awaitLeavingBy(alice, bob, BOB, 'eth1', second.publicAddress);
  await alice.sh('wirescale upgrade bob');
  await byEth0();

  await alice.sh('echo "uplinks = eth1, eth0" >/etc/wirescale/daemon.ini; systemctl reload wirescaled');
  await byEth1();
  await alice.sh('ip link set eth1 down');
  await byEth0();
  await alice.sh(plugIn);
  await byEth1();
  expect(await alice.tunnel('bob')).toMatchObject({ backend: 'kernel', state: 'up' });
});
