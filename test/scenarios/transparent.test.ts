import {
  scenario as alone,
  awaitBothEnds,
  connectFiles,
  expect,
  expectFailure,
  remember,
  startTransfer,
  until,
} from '../lab/scenario.ts';
import { seenAs, serveSourceAddress } from '../lab/web.ts';

const scenario = alone.concurrent;
const STRICT = 'sysctl -q net.ipv4.conf.all.rp_filter=1';

scenario.for(['iptables', 'nftables'])(
  'in %s mode, open connections live through the switch, every failure, and down',
  async (mode, { lab }) => {
    const { alice, bob } = await lab.transparentPair({
      setUp: `${STRICT}; echo TS_DEBUG_FIREWALL_MODE=${mode} >/etc/default/tailscaled`,
    });
    const asBefore = await remember(alice, bob);
    const [transfer, ipv6] = await Promise.all([
      startTransfer(alice, bob, bob.tailnetAddress),
      startTransfer(alice, bob, bob.tailnetAddress6),
    ]);
    expect(await alice.sh('wirescale upgrade bob')).toContain('Success!');
    await transfer.goesByTunnel();
    expect(await alice.sh('ip -brief address show bob')).toMatch(/UNKNOWN$/);
    expect(await alice.sh('wirescale status')).toMatch(/transparent +up.*the tailnet's ACLs apply/s);

    await alice.site.drop('iifname lan udp sport != 41641');
    await transfer.goesByTailscale();
    expect(await alice.tunnel('bob')).toMatchObject({ state: 'fallback', triesLeft: null });
    await alice.site.repair();
    await transfer.goesByTunnel();

    await bob.stopTailscaled();
    await bob.startTailscaled();
    await transfer.goesByTunnel();

    // Each mode takes one of the two ways for a daemon to go without a word. Alice's is the one that judges the tunnel.
    for (const host of [bob, alice]) {
      host.daemon.signal(mode === 'iptables' ? 'SIGSTOP' : 'SIGKILL');
      await transfer.goesByTailscale();
      await host.daemon.stop('SIGKILL');
      await host.startDaemon();
      await transfer.goesByTunnel();
    }

    await alice.sh('wirescale down bob');
    await transfer.goesByTailscale();
    await Promise.all([transfer.finish(), ipv6.finish()]);
    expect(await bob.snapshot()).not.toMatch(/proto 119|wirescale-|clsact/);
    if (mode === 'nftables') await asBefore();
  },
);

scenario('a stopped daemon, a filter in the way, a flush and "tailscale down" each end its use', async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair();
  await alice.sh('wirescale upgrade bob');
  const transfer = await startTransfer(alice, bob, bob.tailnetAddress);

  await bob.sh('wirescale daemon stop');
  expect(await bob.snapshot()).not.toMatch(/wirescale-hop|clsact|netdev/);
  await transfer.goesByTailscale();
  await bob.startDaemon();
  await transfer.goesByTunnel();

  // This takes the marks off, so every packet goes to tailscaled.
  await bob.nft(
    'table netdev site { chain out { type filter hook egress device tailscale0 priority 0; meta mark set 0; }; }',
  );
  await transfer.goesByTailscale();
  await awaitBothEnds(alice, bob, 'fallback');
  await bob.nft('delete table netdev site');
  await transfer.goesByTunnel();

  for (const damage of [
    'nft delete table inet wirescale',
    'nft delete table netdev wirescale',
    'ip link delete wirescale-hop',
  ]) {
    await bob.sh(damage);
    await transfer.goesByTunnel();
  }
  await transfer.finish();

  await bob.sh('tailscale down');
  await bob.awaitTunnel('alice', 'fallback');
  expect(await alice.succeeds(`ping -c 1 -W 1 -I bob ${bob.tailnetAddress}`)).toBe(false);
});

scenario(
  'a changed ACL and a port that tailscaled begins to serve both apply to a tunnel that is up',
  async ({ lab }) => {
    const { alice, bob } = await lab.transparentPair();
    await Promise.all([serveSourceAddress(bob, 22), serveSourceAddress(bob, 9000), alice.sh('wirescale upgrade bob')]);
    await awaitBothEnds(alice, bob, 'up');
    expect(await seenAs(alice, bob.tailnetAddress, 22)).toBe(alice.tailnetAddress);

    await bob.sh('tailscale set --ssh; tailscale serve --bg --tcp 7777 tcp://localhost:9000');
    const banner = async () =>
      (await alice.run(`echo SSH-2.0-lab | timeout 2 socat - TCP:${bob.tailnetAddress}:22`)).stdout;
    await until('Tailscale SSH', async () => (await banner()).startsWith('SSH-2.0-Tailscale'));
    expect(await until('serve', () => seenAs(alice, bob.tailnetAddress, 7777))).toMatch(/^(127.0.0.1|::1)$/);

    await lab.control.allowOnly(bob, 642);
    await until(
      'the ACL to close the port',
      async () => !(await seenAs(alice, bob.tailnetAddress, 9000, ',connect-timeout=0.5')),
    );
    expect(await alice.tunnel('bob')).toMatchObject({ state: 'up' });
  },
);

scenario('nobody is accepted by default; consent can be given, withdrawn and lost', async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair();
  const ini = () => bob.sh('cat /etc/wirescale/daemon.ini');
  await bob.write('/etc/wirescale/daemon.ini', '# ours\naccept = alice ; for backups\nhook-timeout = 9\n', '644');
  await bob.sh('wirescale disallow alice');
  expectFailure(await alice.wirescale('upgrade bob'), 3, 'no-peer-file', /On bob, run: sudo wirescale allow alice/);

  await bob.sh('wirescale allow Alice carol');
  expect(await ini()).toBe('# ours\naccept = alice, carol ; for backups\nhook-timeout = 9');
  await alice.sh('wirescale upgrade bob');
  await bob.sh('echo "acept = x" >>/etc/wirescale/daemon.ini');
  expectFailure(await bob.wirescale('daemon reload'), 1, 'bad-config', /daemon\.ini:4/);
  await bob.sh('sed -i 4d /etc/wirescale/daemon.ini');
  await bob.awaitTunnel('alice', 'up');
  await bob.sh('wirescale disallow alice; wirescale allow tag:db');
  await awaitBothEnds(alice, bob, undefined);

  await lab.control.edit(alice, { Tags: ['tag:db'] });
  await until('the tag to count', () => alice.succeeds('wirescale upgrade bob'));
  await lab.control.edit(alice, { Tags: ['tag:web'] });
  await awaitBothEnds(alice, bob, undefined);
  expect(await bob.sh('wirescale status')).toContain('alice no longer matches "accept"');

  await bob.sh("wirescale allow '*'");
  await connectFiles(alice, bob);
  await alice.sh('rm /etc/wirescale/bob.conf');
  expectFailure(await alice.wirescale('upgrade bob'), 3, 'no-peer-file', /alice has no peer file for bob/);
});

scenario(
  'where low ports are open to all, still no user or container can call or answer as the daemon',
  async ({ lab }) => {
    const { alice, bob } = await lab.transparentPair({ setUp: 'sysctl -q net.ipv4.ip_unprivileged_port_start=0' });
    const container = await lab.container(alice);
    const asNobody = 'setpriv --reuid=nobody --regid=nogroup --clear-groups';
    const call = `socat -u /dev/null TCP:${bob.tailnetAddress}:642,connect-timeout=1,lowport`;
    const whoGetsThrough = () =>
      Promise.all([alice.succeeds(call), alice.succeeds(`${asNobody} ${call}`), container.succeeds(call)]);
    expect(await whoGetsThrough()).toEqual([true, false, false]);
    await alice.sh('wirescale daemon stop');
    expect(await whoGetsThrough()).toEqual([true, false, false]);

    await bob.sh('wirescale daemon stop');
    bob.start(`exec ${asNobody} socat TCP-LISTEN:642,reuseaddr,fork PIPE`);
    await until("the user's server", () => bob.succeeds("ss -Hltn 'sport = :642' | grep -q ."));
    expect(await alice.succeeds(call)).toBe(false);
    await bob.sh('wirescale setup --remove --packaged');
    expect([await alice.succeeds(call), await bob.snapshot()]).toEqual([
      true,
      expect.not.stringContaining('wirescale'),
    ]);
  },
);

scenario('auto keeps peers upgraded, until a local down; upgrade takes several', async ({ lab }) => {
  const [{ alice, bob }, carol, dave] = await Promise.all([
    lab.transparentPair(),
    lab.host('carol'),
    lab.host('dave', 'cone', { daemon: false }),
  ]);
  await Promise.all([carol.sh("wirescale allow '*'"), alice.reachesOverTailnet(carol), alice.reachesOverTailnet(dave)]);
  expectFailure(await alice.wirescale('upgrade bob dave'), 4, 'peer-has-no-daemon', /dave: No wirescale daemon/);
  expect(await alice.sh('wirescale upgrade --all')).toMatch(/^bob: bob is already up/m);
  expect((await alice.tunnels()).map(({ peer, state }) => `${peer} ${state}`)).toEqual(['bob up', 'carol up']);
  await alice.sh('wirescale down --all; wirescale upgrade carol');

  await alice.sh('echo "auto = *" >/etc/wirescale/daemon.ini');
  await alice.restartDaemon();
  await dave.sh("wirescale allow '*'");
  await dave.startDaemon();
  await awaitBothEnds(alice, dave, 'up');
  expect(await alice.tunnel('bob')).toBeUndefined();
  expect(await alice.log()).not.toMatch(/No wirescale daemon/);

  await dave.sh('wirescale down alice');
  await alice.daemon.says('Not upgrading dave for now: dave says: dave has taken the tunnel down');
  await alice.sh('wirescale upgrade bob');
  expect((await alice.tunnels()).map(({ peer }) => peer)).toEqual(['carol', 'bob']);
  expect(await bob.hasLink('alice')).toBe(true);
});

scenario('down on an auto tunnel that is still starting holds it', async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair();
  await alice.site.drop('udp sport != 41641 udp dport != 41641 @th,64,32 0x01000000');
  await alice.sh('echo "auto = bob" >/etc/wirescale/daemon.ini; wirescale daemon reload');
  await alice.awaitTunnel('bob', 'starting');
  const down = alice.start('exec wirescale down bob');
  await until('the hold', () => alice.succeeds('ls /var/lib/wirescale/holds/*'));
  await alice.site.repair();
  expect((await down.ended).code).toBe(0);
  await awaitBothEnds(alice, bob, undefined);
  expect(await alice.sh('cat /var/lib/wirescale/holds/*')).toContain(bob.nodeId);
});

scenario('loading the table anew grants no lease while tailscaled does not answer', async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair();
  await alice.sh('wirescale upgrade bob');
  await awaitBothEnds(alice, bob, 'up');
  const isLeased = async () => (await bob.sh('nft list set inet wirescale lease')).includes('elements');
  expect(await isLeased()).toBe(true);
  await bob.sh('pkill -STOP -x tailscaled');
  await until('the lease to lapse', async () => !(await isLeased()));
  await bob.sh('nft delete table inet wirescale; wirescale exit-node --sync');
  expect(await isLeased()).toBe(false);
});

scenario("an edit of another program's set runs no program, and one of our rules is undone", async ({ lab }) => {
  const { alice, bob } = await lab.transparentPair();
  await bob.nft('table inet f2b { set banned { type ipv4_addr; }; }');
  await alice.sh('wirescale upgrade bob');
  await awaitBothEnds(alice, bob, 'up');
  const rules = () => bob.sh('/usr/sbin/nft list chain inet wirescale gate');
  const before = await rules();
  await bob.sh('wirescale exit-node --sync');
  await bob.write('/usr/local/sbin/nft', '#!/bin/sh\necho "$*" >>/run/nft-runs\nexec /usr/sbin/nft "$@"\n', '755');

  await bob.sh('/usr/sbin/nft add element inet f2b banned { 203.0.113.9 }; wirescale exit-node --sync');
  expect(await bob.succeeds('test -e /run/nft-runs')).toBe(false);
  await bob.sh('/usr/sbin/nft insert rule inet wirescale gate goto admit');
  await until('the rule to go', async () => (await rules().catch(() => '')) === before);
  expect(await bob.sh('cat /run/nft-runs')).toContain('-f -');
});
