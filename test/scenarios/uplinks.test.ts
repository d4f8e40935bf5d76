// Which way our own packets leave: as Tailscale's do, unless root says otherwise.
import type { Host } from '../lab/host.ts';
import { acceptRoutes, advertise } from '../lab/routes.ts';
import {
  scenario as alone,
  awaitBothEnds,
  BOB,
  connectFiles,
  expect,
  expectFailure,
  FORWARDS,
  remember,
  until,
} from '../lab/scenario.ts';
import { cable } from '../lab/site.ts';
import { awaitLeavingBy, awaitTailscaleBy, secondUplink, vpnProvider } from '../lab/uplinks.ts';
import { seenAs, startWeb } from '../lab/web.ts';

const scenario = alone.concurrent;

async function setUplinks(host: Host, uplinks: string) {
  await host.write('/etc/wirescale/daemon.ini', `uplinks = ${uplinks}\n`);
  // This has the daemon read the file again, and waits for that.
  await host.sh('wirescale allow bob');
}

/** Rules on a host whose main table leads out by eth0 and whose table 3 by eth1, with the link that Tailscale then takes. */
const RULES: [name: string, link: 'eth0' | 'eth1', ...rules: string[]][] = [
  ["mwan3's masked marks", 'eth0', '2002 fwmark 0x200/0x3f00 lookup 3', '2003 fwmark 0x300/0x3f00 lookup 3'],
  ["a bit, tested after Tailscale's rules", 'eth0', '30000 fwmark 0x4/0x4 lookup 3'],
  ['a mark that is refused', 'eth0', '100 fwmark 0x8/0x8 prohibit', '101 fwmark 0x4/0x4 lookup 3'],
  ['a second uplink for all but Tailscale', 'eth0', '100 not fwmark 0x80000/0xff0000 to 192.0.0.0/4 lookup 3'],
  ['a second uplink for Tailscale alone', 'eth1', '100 fwmark 0x80000/0xff0000 lookup 3'],
  ['a second uplink for everything', 'eth1', '100 to 192.0.0.0/4 lookup 3'],
];

scenario("a tunnel leaves by the link that Tailscale's own packets take, whatever the rules", async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair();
  const sites = { eth0: alice.site, eth1: await secondUplink(lab, alice) };
  // Table 3 has no route to the tailnet, which must go on working.
  await alice.sh(`ip route add 192.0.0.0/4 via ${sites.eth1.lan}.1 table 3`);
  for (const [name, link, ...rules] of RULES) {
    await alice.sh(rules.map((rule) => `ip rule add priority ${rule}`).join('\n'));
    // tailscaled does not notice that a rule has cut its connections.
    if (link === 'eth1') await alice.stopTailscaled().then(() => alice.startTailscaled());
    await awaitTailscaleBy(alice, sites[link]);
    await alice.reachesOverTailnet(bob);
    // Table 3 has no route to bob's private address, so probes for that rightly follow main.
    const other = sites[link === 'eth0' ? 'eth1' : 'eth0'];
    // The last round's requests for a port mapping may still be going to that router.
    const strays = await other.count(`udp sport != 41641 udp dport != { 1900, 5351 } ip daddr != ${bob.lanAddress}`);
    const asBefore = await remember(alice);
    await alice.sh('wirescale upgrade bob');
    await awaitLeavingBy(alice, bob, bob.tailnetAddress, link, sites[link].publicAddress);
    await alice.sh('wirescale down bob');
    expect(await strays(), name).toBe(0);
    await asBefore();
    await alice.sh(rules.map((rule) => `ip rule delete priority ${rule}`).join('\n'));
  }
});

scenario(
  "beside a provider's full tunnel, ours goes around it as Tailscale does, unless uplinks names it",
  async ({ lab }) => {
    const [alice, bob] = await Promise.all([
      lab.host('alice', 'cone', { tailscale: false, daemon: false }),
      lab.host('bob'),
      startWeb(lab),
    ]);
    const provider = await vpnProvider(lab, alice);
    await alice.sh('wg-quick up /run/vpn.conf >/dev/null 2>&1');
    await alice.startTailscaled();
    await alice.awaitLoginPrompt();
    await alice.logIn();
    await Promise.all([alice.install('2.1.0'), alice.sh('sysctl -q net.ipv4.conf.all.rp_filter=1')]);
    await Promise.all([alice.startDaemon(), connectFiles(alice, bob), alice.reachesOverTailnet(bob)]);
    await awaitTailscaleBy(alice, alice.site);

    // Version 2.1.0 goes through the provider, and the daemon that adopts its tunnel moves that.
    await alice.sh('wirescale upgrade bob');
    expect((await bob.tunnel('alice')).endpoint).toContain(`${provider}:`);
    await alice.install('current');
    await alice.restartDaemon();
    await awaitLeavingBy(alice, bob, BOB, 'eth0', alice.site.publicAddress);
    expect([await seenAs(alice), await alice.sh('wg show bob fwmark')]).toEqual([provider, '0xa08d037c']);

    await setUplinks(alice, 'vpn');
    await awaitLeavingBy(alice, bob, BOB, 'vpn', provider);
  },
);

scenario("a peer file's FwMark, or a rule for our own mark, is root's choice of link", async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  const second = await secondUplink(lab, alice);
  await alice.sh(`ip route add default via ${second.lan}.1 table 3`);
  // An overlay that runs over the tailnet looks like a LAN, and must not be taken for one.
  for (const [index, [host, peer]] of [
    [alice, bob],
    [bob, alice],
  ].entries()) {
    await host.sh(`ip link add overlay up type vxlan id 1 remote ${peer.tailnetAddress} dstport 4789
      ip address add 10.77.0.${index + 1}/24 dev overlay; ip route add 10.77.0.0/24 dev overlay table 3`);
  }
  expect(await alice.pings('10.77.0.2')).toBe(true);
  for (const [mark, keys] of [
    ['0x51', { FwMark: '0x51' }],
    ['0xa08d037c', {}],
  ] as const) {
    await Promise.all([
      connectFiles(alice, bob, keys, keys),
      alice.sh(`ip rule add priority 30000 fwmark ${mark} lookup 3`),
    ]);
    await alice.sh('wirescale upgrade bob');
    await awaitLeavingBy(alice, bob, BOB, 'eth1', second.publicAddress);
    await alice.sh('wirescale down bob; ip rule delete priority 30000');
  }
});

scenario("a configured tunnel and an exit node work where the local table's rule is at 32765", async ({ lab }) => {
  const [{ alice, bob }] = await Promise.all([lab.pair(), startWeb(lab)]);
  // In its usual mode, Tailscale marks the replies to its own packets, and its rule for that mark then loses them.
  const moveRule = `tailscale set --netfilter-mode=off 2>&1
    for family in 4 6; do ip -$family rule add priority 32765 lookup local; ip -$family rule delete priority 0; done`;
  await Promise.all([alice.sh(moveRule), bob.sh(moveRule)]);
  const ends = (number: number) => ({ Address: [`192.168.3.${number}/24`, `fd00::${number}/64`] });
  const AllowedIPs = '192.168.3.0/24, fd00::/64';
  await connectFiles(alice, bob, { ...ends(1), AllowedIPs }, { ...ends(2), AllowedIPs, ...FORWARDS });
  const asBefore = await remember(alice, bob);
  await alice.sh('wirescale upgrade bob');
  await awaitLeavingBy(alice, bob, BOB, 'eth0', alice.site.publicAddress);
  expect(await alice.pings('fd00::2')).toBe(true);

  await alice.sh('wirescale exit-node bob');
  const fromLan = await alice.site.router.succeeds(`ping -c 1 -w 3 ${alice.lanAddress}`);
  expect([await seenAs(alice), fromLan, await alice.pings(bob.tailnetAddress)]).toEqual([
    bob.site.publicAddress,
    true,
    true,
  ]);
  await alice.sh('wirescale down bob');
  await asBefore();
});

scenario.for(['PCP', 'UPnP'] as const)(
  "%s asks our own router, although Tailscale routes the gateway's address to another site",
  async (protocol, { lab }) => {
    const home = await lab.site('mapping');
    const mappings = await home.startMapper(protocol);
    const { alice, bob } = await lab.pair(home, 'hard');
    await Promise.all([advertise(lab, bob, [`${home.lan}.0/25`]), acceptRoutes(alice)]);
    await until('the route', async () => (await alice.sh(`ip route get ${home.lan}.1`)).includes('tailscale0'));
    await alice.sh('wirescale upgrade bob');
    const { path, listenPort } = await alice.tunnel('bob');
    expect([path, await alice.pings(BOB)]).toEqual(['mapped', true]);
    expect(await mappings()).toContain(`dnat ip to ${alice.lanAddress}:${listenPort}`);
    await alice.sh('wirescale down bob');
    await until('the mapping to go', async () => (await mappings()).length === 0);
  },
);

scenario(
  'a tunnel takes the best of "uplinks" that works, and moves back when a better one returns',
  async ({ lab }) => {
    const { alice, bob } = await lab.transparentPair();
    const second = await secondUplink(lab, alice);
    const addRoute = `ip route add default via ${second.lan}.1 metric 200`;
    await alice.sh(`sysctl -q net.ipv4.conf.all.rp_filter=1; ${addRoute}`);
    await setUplinks(alice, 'wwan*, eth1, eth0');
    const asBefore = await remember(alice);
    const byEth0 = () => awaitLeavingBy(alice, bob, bob.tailnetAddress, 'eth0', alice.site.publicAddress);
    const byEth1 = () => awaitLeavingBy(alice, bob, bob.tailnetAddress, 'eth1', second.publicAddress);
    await alice.sh('wirescale upgrade bob');
    await byEth1();
    expect(await alice.sh('wirescale status')).toMatch(/UPLINK\nbob .* eth1\n/);

    await alice.sh('ip link set eth1 down');
    await byEth0();
    await alice.sh(`ip link set eth1 up; ${addRoute}`);
    await byEth1();

    // The link stays up, and its provider fails.
    await second.drop();
    await byEth0();
    await alice.restartDaemon();
    await second.repair();
    await byEth1();
    await alice.sh('wirescale down bob');
    await asBefore();
  },
);

scenario('an excluded link is left at once, and is not used even when it is the only one', async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair();
  const second = await secondUplink(lab, alice);
  await alice.sh(`ip route add default via ${second.lan}.1 metric 200; wirescale upgrade bob`);
  await awaitLeavingBy(alice, bob, bob.tailnetAddress, 'eth0', alice.site.publicAddress);
  await setUplinks(alice, '!eth0');
  await awaitLeavingBy(alice, bob, bob.tailnetAddress, 'eth1', second.publicAddress);

  const strays = await alice.site.count('meta l4proto udp udp sport != 41641');
  await alice.sh('ip link set eth1 down');
  await alice.awaitTunnel(
    'bob',
    ({ state, uplink, reason }) => state === 'fallback' && !uplink && /uplinks/.test(reason),
  );
  expect(await alice.pings(bob.tailnetAddress)).toBe(true);
  await alice.sh('wirescale down bob');
  await awaitBothEnds(alice, bob, undefined);
  expectFailure(await alice.wirescale('upgrade bob'), 4, 'no-uplink', /"uplinks = !eth0"/);
  expectFailure(await bob.wirescale('upgrade alice'), 4, 'no-uplink', /daemon.ini on alice/);
  expect(await strays()).toBe(0);
});

scenario(
  'uplinks can name a link that has only IPv6 in a table of its own, or that leads only to the peer',
  async ({ lab }) => {
    const { alice, bob } = await lab.pair('cone', 'dual');
    const second = await secondUplink(lab, alice, 'dual');
    await alice.sh(`ip route add default via ${second.lan6}1 table 3`);
    await setUplinks(alice, 'fast0, eth1');
    await alice.sh('wirescale upgrade bob');
    await awaitLeavingBy(alice, bob, BOB, 'eth1', `${second.lan6}10`);

    await cable(alice.machine, 'fast0', bob.machine, 'fast0');
    await Promise.all([alice, bob].map((host, index) => host.sh(`ip address add 10.99.0.${index + 1}/24 dev fast0`)));
    await awaitLeavingBy(alice, bob, BOB, 'fast0', '10.99.0.1');
  },
);

scenario('the router of the chosen uplink is the one that is asked for a port', async ({ lab }) => {
  const { alice, bob } = await lab.pair('hard', 'hard');
  const second = await secondUplink(lab, alice, 'mapping');
  await second.startMapper('UPnP');
  await alice.sh(`ip route add default via ${second.lan}.1 metric 200`);
  await setUplinks(alice, 'eth0, eth1');
  await alice.sh('wirescale upgrade bob');
  await awaitLeavingBy(alice, bob, BOB, 'eth1', second.publicAddress);
  expect(await alice.tunnel('bob')).toMatchObject({ path: 'mapped' });
});
