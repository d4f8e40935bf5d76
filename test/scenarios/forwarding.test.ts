import { ALICE, BOB, connectFiles, describe, expect, FORWARDS, remember, scenario, until } from '../lab/scenario.ts';
import { seenAs, serveSourceAddress, startWeb, WEB, WEB6 } from '../lab/web.ts';

const dropPolicies = (suffix: string) => `for tool in iptables${suffix} ip6tables${suffix}; do
  $tool -A INPUT -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT; $tool -A INPUT -i lo -j ACCEPT
  $tool -P INPUT DROP; $tool -P FORWARD DROP
done
ip6tables${suffix} -A INPUT -i eth0 -p icmpv6 -j ACCEPT`;

const FIREWALLS = {
  'iptables-nft': { setUp: dropPolicies(''), flush: 'iptables -D FORWARD 1' },
  'iptables-legacy': {
    setUp: `for tool in ip{,6}tables; do update-alternatives --quiet --set $tool /usr/sbin/$tool-legacy; done; ${dropPolicies('')}`,
    flush: 'iptables -D FORWARD 1',
  },
  "iptables-nft beside Tailscale's nftables mode": {
    setUp: `echo TS_DEBUG_FIREWALL_MODE=nftables >/etc/default/tailscaled; ${dropPolicies('')}`,
    flush: `nft delete rule ip filter FORWARD handle $(nft -a list chain ip filter FORWARD | awk '/iifname "alice"/ { print $NF }')`,
  },
  'iptables-nft beside a native base chain in its table': {
    setUp: `${dropPolicies('')}; for family in ip ip6; do
      nft "add chain $family filter own { type filter hook forward priority 10; policy drop; }"; done`,
    flush: 'nft flush chain ip filter own',
  },
  'only nft': {
    setUp: `rm /usr/sbin/ip{,6}tables*; nft 'table inet site {
      chain in { type filter hook input priority 0; policy drop; ct state established,related accept
        iifname { lo, tailscale0 } accept; iifname eth0 meta l4proto icmpv6 accept; }
      chain through { type filter hook forward priority 0; policy drop; }; }'`,
    flush: 'nft flush chain inet site through',
  },
};

describe.concurrent('the iptables options', () => {
  scenario.for(Object.keys(FIREWALLS))('get past DROP policies of %s, for both families', async (name, { lab }) => {
    const [alice, bob] = await Promise.all([
      lab.host('alice'),
      lab.host('bob', 'dual', FIREWALLS[name]),
      startWeb(lab),
    ]);
    await connectFiles(
      alice,
      bob,
      { Address: [ALICE, 'fd00::1'], AllowedIPs: [BOB, 'fd00::2', WEB, WEB6] },
      { Address: [BOB, 'fd00::2'], AllowedIPs: [ALICE, 'fd00::1'], 'iptables-accept': true, ...FORWARDS },
    );
    await alice.reachesOverTailnet(bob);
    const asBefore = await remember(bob);
    await alice.sh('wirescale upgrade bob');
    expect([await alice.pings(BOB), await alice.pings('fd00::2')]).toEqual([true, true]);
    expect([await seenAs(alice, WEB), await seenAs(alice, WEB6)]).toEqual([
      bob.site.publicAddress,
      `${bob.site.lan6}10`,
    ]);
    expect(await bob.sh('sysctl -n net.ipv6.conf.eth0.accept_ra')).toBe('2');

    if (name !== 'only nft') await bob.sh('for tool in ip{,6}tables; do $tool -S INPUT; $tool -S FORWARD; done');

    const before = await bob.tunnel('alice');
    await alice.sh('wirescale recover bob');
    const { listenPort } = await bob.tunnel('alice');
    expect((await bob.snapshot()).match(/dport \d+(?=.*(wirescale-|counter accept$))(?<!41641)/gm)).toContain(
      `dport ${listenPort}`,
    );
    expect(await bob.snapshot()).not.toContain(`dport ${before.listenPort}`);

    await bob.sh(FIREWALLS[name].flush);
    await until('the repair', () => seenAs(alice));
    const [save, restore] =
      name === 'only nft'
        ? ['echo flush table inet site; nft list table inet site', 'nft -f -']
        : [
            'iptables -S FORWARD | grep wirescale-',
            '{ echo "*filter"; cat; echo COMMIT; } | iptables-restore --noflush',
          ];
    const saved = await bob.sh(save);
    await alice.sh('wirescale down bob');
    await asBefore();
    await bob.sh(restore, `${saved}\n`);
    await asBefore();
  });

  scenario("leave iptables' chains readable, after version 2.0.0 and without an iptables command", async ({ lab }) => {
    const setUp = `${dropPolicies('')}; nft 'add chain ip filter own { type filter hook forward priority 10; }'`;
    const [alice, bob] = await Promise.all([
      lab.host('alice'),
      lab.host('bob', 'cone', { setUp, released: true }),
      startWeb(lab),
    ]);
    await connectFiles(alice, bob, { AllowedIPs: [BOB, WEB] }, FORWARDS);
    await alice.reachesOverTailnet(bob);
    await bob.sh('wirescale upgrade alice');
    expect((await bob.run('iptables -S FORWARD')).stderr).toContain('incompatible');
    await bob.sh('wirescale daemon stop');
    await bob.install('current');
    await bob.startDaemon();
    expect([await bob.sh('iptables -S FORWARD'), await seenAs(alice)]).toEqual([
      expect.stringContaining('-i alice'),
      bob.site.publicAddress,
    ]);

    await bob.sh('wirescale down alice; mkdir /run/bundled; mv /usr/sbin/ip{,6}tables* /run/bundled/');
    expect((await bob.wirescale('upgrade alice')).stderr).toContain('Install iptables');
    expect(await bob.sh('xtables-nft-multi iptables -S FORWARD')).not.toContain('alice');
  });

  scenario("come from the daemon's options unless the file says otherwise, and lend no identity", async ({ lab }) => {
    const [{ alice, bob }, carol] = await Promise.all([lab.pair(), lab.host('carol'), startWeb(lab)]);
    await bob.restartDaemon('--iptables-forward --iptables-masquerade --iptables-accept');
    await connectFiles(alice, bob, { AllowedIPs: '0.0.0.0/0', Table: 'off' }, { 'iptables-accept': false });
    // A subnet behind carol, and a stand-in for a cloud's metadata service on bob's own router.
    await carol.sh('ip address add 10.44.0.1/32 dev lo');
    await carol.logIn('--advertise-routes=10.44.0.0/24');
    await lab.control.edit(carol, { Routes: ['10.44.0.0/24'] });
    await bob.logIn('--accept-routes');
    await bob.site.router.sh('ip address add 169.254.44.1/32 dev lo');
    await Promise.all([serveSourceAddress(carol, 80), serveSourceAddress(bob.site.router, 80)]);
    const forbidden = [carol.tailnetAddress, '10.44.0.1', '169.254.44.1'];
    for (const address of forbidden) await until(`bob to reach ${address}`, () => seenAs(bob, address));

    await alice.sh('wirescale upgrade bob');
    const throughBob = (address: string) => seenAs(alice, address, 80, ',so-bindtodevice=bob,connect-timeout=1');
    expect(await throughBob(WEB)).toBe(bob.site.publicAddress);
    expect(await Promise.all(forbidden.map(throughBob))).toEqual([undefined, undefined, undefined]);
    expect(await bob.sh('iptables -S INPUT')).not.toContain('wirescale');
  });
});
