// The core scenarios on the oldest and newest kernel, nftables, iptables and systemd in Debian's archive.
import type { Host } from '../lab/host.ts';
import { compareWays, type Row } from '../lab/other-hosts/compare.ts';
import { expectClosedAfter, expectSavedRulesetToLoad } from '../lab/other-hosts/fail-closed.ts';
import { connects } from '../lab/other-hosts/probes.ts';
import { ROWS } from '../lab/other-hosts/rows.ts';
import { acceptRoutes, advertise } from '../lab/routes.ts';
import {
  ALICE,
  awaitBothEnds,
  BOB,
  connectFiles,
  describe,
  expect,
  FORWARDS,
  remember,
  shareLab,
  startTransfer,
  test,
  until,
} from '../lab/scenario.ts';
import { RESOLVER, seenAs, startWeb, WEB } from '../lab/web.ts';

/** What makes each platform worth running: a command, and what it must print. */
const PLATFORMS = {
  bullseye: ['uname -r; nft --version; systemctl --version', /^5\.10\..*v0\.9\.8.*systemd 247/s],
  trixie: ['cat /etc/debian_version', /^13/],
  sid: ['sleep --version; aa-status --filter.mode=enforce', /uutils.*\bwg\b/s],
} as const;

/** Compiling every profile takes minutes under emulation, so these are the ones for programs that we or a hook may run. */
const APPARMOR = {
  bootOptions: 'systemd.mask=apparmor.service',
  setUp:
    "ls /etc/apparmor.d/* -d | grep -E '[./](wg|wg-quick|ping|hostname|dmesg|nft|ip|iptables)$' | xargs apparmor_parser",
};

const subnetRouter: Row = {
  async arrange({ lab, alice, bob }) {
    await bob.sh(`ip netns add lan; ip link add lan0 up type veth peer name eth0 netns lan
      ip address add 10.44.0.1/24 dev lan0; ip -n lan address add 10.44.0.2/24 dev eth0; ip -n lan link set eth0 up`);
    bob.start("exec ip netns exec lan socat TCP6-LISTEN:80,ipv6only=0,fork SYSTEM:'echo $SOCAT_PEERADDR'");
    await Promise.all([advertise(lab, bob, ['10.44.0.0/24']), acceptRoutes(alice)]);
    return { 'a device behind bob': connects(alice, '10.44.0.2', 80, '10.44.0.1') };
  },
};

describe.for(Object.keys(PLATFORMS))('%s', (platform: keyof typeof PLATFORMS) => {
  let alice: Host;
  let bob: Host;
  const lab = shareLab(async (lab) => {
    ({ alice, bob } = await lab.pair('cone', 'cone', { vm: true, platform, ...(platform === 'sid' && APPARMOR) }));
    await startWeb(lab);
  });

  test('doctor finds nothing wrong', async ({ annotate }) => {
    const [command, expected] = PLATFORMS[platform];
    expect(await alice.sh(command)).toMatch(expected);
    const { findings, versions } = JSON.parse((await alice.wirescale('doctor bob --json')).stdout);
    await annotate(JSON.stringify(versions));
    expect(findings.filter(({ status }) => status !== 'ok')).toEqual([]);
  });

  test('a configured tunnel runs its hooks, gets past a firewall, heals, and ends with its unit', async () => {
    await bob.sh('iptables -A INPUT -s 192.168.3.0/24 -j DROP');
    const asBefore = await remember(alice, bob);
    await connectFiles(alice, bob, { PostUp: 'touch /run/hook-%i' }, { 'iptables-accept': true });
    await alice.sh('wirescale upgrade bob; rm /run/hook-bob');
    const tunnel = await alice.tunnel('bob');
    expect(tunnel).toMatchObject({ state: 'up', backend: 'kernel', postQuantum: true });
    const transfer = await startTransfer(alice, bob, BOB);
    await alice.site.drop(`iifname lan udp sport ${tunnel.listenPort}`);
    await alice.awaitRecovery(tunnel);
    await alice.site.repair();
    await alice.sh('systemctl restart wirescaled autoremove-bob');
    await transfer.finish();

    await alice.sh('systemctl stop autoremove-bob');
    await awaitBothEnds(alice, bob, undefined);
    await asBefore();
    await bob.sh('iptables -D INPUT -s 192.168.3.0/24 -j DROP');
  });

  test('an exit node takes the traffic and the DNS, and its kill switch holds', async () => {
    await connectFiles(alice, bob, { DNS: RESOLVER }, FORWARDS);
    await alice.sh('wirescale upgrade bob; wirescale exit-node bob');
    expect([await seenAs(alice), await alice.sh('getent ahostsv4 one.example'), await bob.pings(ALICE)]).toEqual([
      bob.site.publicAddress,
      expect.stringContaining(WEB),
      true,
    ]);
    await alice.sh('wirescale exit-node bob --no-lan');
    await bob.sh('wirescale down alice');
    await alice.awaitTunnel('bob', undefined);
    expect(await seenAs(alice)).toBeUndefined();
    await alice.sh('wirescale exit-node --stop');
    expect(await seenAs(alice)).toBe(alice.site.publicAddress);
  });

  test('traffic brings a transparent tunnel on demand', async () => {
    await Promise.all([
      alice.sh('rm /etc/wirescale/bob.conf'),
      bob.sh('rm /etc/wirescale/alice.conf; wirescale allow alice'),
    ]);
    const settings = "printf 'on-demand = bob\\non-demand-kbps = 20\\n' >/etc/wirescale/daemon.ini";
    await alice.sh(`${settings}; wirescale daemon reload`);
    const ping = alice.start(`exec ping -q -s 1200 -i 0.05 ${bob.tailnetAddress}`);
    await until('a tunnel', async () => (await alice.log()).includes('Traffic for bob goes through the tunnel'), 120);
    await ping.stop();
    await alice.sh('rm /etc/wirescale/daemon.ini; wirescale daemon reload; wirescale down --all');
    await awaitBothEnds(alice, bob, undefined);
  });

  test('a transparent tunnel changes nothing', async () => {
    const rows = [
      'nothing special',
      'sockets bound to tailscale0',
      'an nftables.conf that trusts only tailscale0',
      'an ACL that lets only one side begin',
      'a REJECT in INPUT for tailscale+',
    ].map((name) => ROWS[name]);
    await compareWays({ lab, alice, bob }, subnetRouter, ...rows);
  });

  test('a saved ruleset still loads, and the gate fails closed', async () => {
    await Promise.all([alice, bob].map((host) => host.nft('flush ruleset')));
    await alice.sh('wirescale upgrade bob');
    await awaitBothEnds(alice, bob, 'up');
    await expectSavedRulesetToLoad(bob);
    await expectClosedAfter('the lease lapses', alice, bob);
  });

  // The daemon would get over a crash of nft by loading its table afresh, and so hide it.
  test('no program has crashed, or been stopped by AppArmor', async () => {
    for (const host of [alice, bob]) expect(await host.sh('dmesg')).not.toMatch(/segfault|general protection|DENIED/);
  });
});
