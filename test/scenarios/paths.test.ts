import { CLONE } from '../lab/paths.ts';
import {
  ALICE,
  scenario as alone,
  BOB,
  connectFiles,
  expect,
  expectFailure,
  remember,
  sleep,
  startTransfer,
  until,
} from '../lab/scenario.ts';
import { cable } from '../lab/site.ts';

const scenario = alone.concurrent;

const KINDS = ['public', 'cone', 'leaky'] as const;
const PAIRINGS = KINDS.flatMap((first, index) => KINDS.slice(index).map((second) => [first, second] as const));

const MORE_PAIRINGS = [
  ['hard', 'cone', 'punch'],
  ['hard', 'leaky', 'punch'],
  ['hard', 'public', 'punch'],
  ['double', 'leaky', 'punch'],
  ['double', 'hard', 'punch'],
  ['dual', 'dual', 'ipv6'],
  ['ipv6', 'dual', 'ipv6'],
] as const;

scenario.for([...PAIRINGS, ...MORE_PAIRINGS])(
  'a %s site and a %s site connect and recover, whichever asks',
  async ([first, second, path = 'punch'], { lab }) => {
    const { alice, bob } = await lab.pair(first, second);
    const asBefore = await remember(alice, bob);
    for (const [initiator, responder] of [
      [alice, bob],
      [bob, alice],
    ]) {
      const output = await initiator.sh(`wirescale upgrade ${responder.name}`);
      if (KINDS.includes(first)) expect(output).not.toContain('trying again');
      expect([await alice.pings(BOB), await bob.pings(ALICE)]).toEqual([true, true]);
      await initiator.sh(`wirescale recover ${responder.name}`);
      expect([await alice.pings(BOB), (await alice.tunnel('bob')).path]).toEqual([true, path]);
      await initiator.sh(`wirescale down ${responder.name}`);
      await asBefore();
    }
  },
);

scenario(
  'a hard NAT is crossed with a single STUN server, within bounds, unless that is switched off',
  async ({ lab }) => {
    await lab.control.keepOneRegion();
    const { alice, bob } = await lab.pair('cone', 'hard');
    const probes = await alice.site.count('udp length 30');
    const strays = await alice.site.count(`udp length 30 ip daddr != { ${bob.site.publicAddress}, ${bob.lanAddress} }`);
    await alice.sh('wirescale upgrade bob');
    expect([await alice.pings(BOB), await strays()]).toEqual([true, 0]);
    expect(await probes()).toBeLessThan(2 * 2200);

    await alice.sh('wirescale down bob; echo "hard-nat = false" >/etc/wirescale/daemon.ini');
    await alice.restartDaemon();
    expectFailure(
      await alice.wirescale('upgrade bob'),
      4,
      'no-direct-path',
      /bob is behind a NAT that may change.*hard-nat = true/,
    );
  },
);

scenario.for(['PCP', 'NAT-PMP', 'UPnP'] as const)(
  '%s joins two hard NATs, and down gives the port back',
  async (protocol, { lab }) => {
    const home = await lab.site('mapping');
    const mappings = await home.startMapper(protocol, 10);
    const { alice, bob } = await lab.pair(home, 'hard');
    await alice.sh('wirescale upgrade bob');
    const { path, listenPort } = await alice.tunnel('bob');
    expect([path, (await bob.tunnel('alice')).path, await alice.pings(BOB)]).toEqual([
      'mapped',
      expect.any(String),
      true,
    ]);
    // This router grants PCP mappings for 10 s at a time.
    if (protocol === 'PCP') await sleep(13_000);
    await until(
      'only that mapping',
      async () => String(await mappings()) === `dnat ip to ${alice.lanAddress}:${listenPort}`,
    );
    await alice.sh('wirescale down bob');
    await until('the mapping to go', async () => (await mappings()).length === 0);

    await alice.sh('echo "port-mapping = off" >/etc/wirescale/daemon.ini');
    await alice.restartDaemon();
    expectFailure(await alice.wirescale('upgrade bob'), 4, 'no-direct-path', /NAT-PMP, PCP or UPnP/);
  },
);

scenario(
  'an old UPnP router maps a port beside one that is taken, and a crash leaves no permanent mapping',
  async ({ lab }) => {
    const home = await lab.site('mapping');
    const mappings = await home.startMapper('UPnP', 3600, { http_port: 5000, secure_mode: 'no' });
    const [router, neighbour] = [`${home.lan}.1`, `${home.lan}.99`];
    await home.router.start(`exec node ${CLONE}/test/lab/old-upnp.js ${router} 5001 5000`).says('ready');
    await home.router.nft('add rule inet filter prerouting iifname lan tcp dport 5000 redirect to 5001');
    const fields = {
      RemoteHost: '',
      ExternalPort: 51820,
      Protocol: 'UDP',
      InternalPort: 9,
      InternalClient: neighbour,
      LeaseDuration: 0,
    };
    const body = Object.entries(fields).map(([name, value]) => `<New${name}>${value}</New${name}>`);
    const action = 'SOAPAction: "urn:schemas-upnp-org:service:WANIPConnection:1#AddPortMapping"';
    await home.router.sh(`curl -sf -H '${action}' -d '<a>${body.join('')}</a>' http://${router}:5000/ctl/IPConn`);
    const { alice, bob } = await lab.pair(home, 'hard');
    await connectFiles(alice, bob, { ListenPort: 51820 });
    const [theirs, ours] = [`dnat ip to ${neighbour}:9`, `dnat ip to ${alice.lanAddress}:51820`];
    const untilOnlyTheirs = () => until('our mapping to go', async () => String(await mappings()) === theirs);

    await alice.sh('wirescale upgrade bob');
    expect([(await alice.tunnel('bob')).path, await alice.pings(BOB)]).toEqual(['mapped', true]);
    await alice.restartDaemon();
    expect([await alice.pings(BOB), (await mappings()).sort()]).toEqual([true, [ours, theirs]]);
    await alice.sh('wirescale daemon stop; wirescale down bob');
    await untilOnlyTheirs();

    await alice.startDaemon();
    await bob.run('wirescale down alice');
    await alice.sh('wirescale upgrade bob');
    await alice.daemon.stop('SIGKILL');
    await alice.sh('ip link delete bob; rm -r /run/wirescale/*');
    expect(await mappings()).toContain(ours);
    await alice.startDaemon();
    await untilOnlyTheirs();
  },
);

scenario.for([{}, { ListenPort: 51820 }])(
  'a router that reboots is asked for its mapping again, with %j',
  async (keys, { lab }) => {
    const home = await lab.site('mapping');
    await home.startMapper('PCP');
    const { alice, bob } = await lab.pair(home, 'hard');
    await connectFiles(alice, bob, keys);
    await alice.sh('wirescale upgrade bob');
    const transfer = await startTransfer(alice, bob, BOB);
    await home.stopMapper();
    await home.forgetFlows();
    // A repair that finds the mapper still down must not keep the next one from asking.
    await alice.daemon.says('recovering: .*Found no direct path');
    const mappings = await home.startMapper('PCP');
    const { listenPort } = await alice.awaitTunnel('bob', 'up', 45);
    expect(await mappings()).toContain(`dnat ip to ${alice.lanAddress}:${listenPort}`);
    await transfer.finish();
  },
);

scenario('an IPv6 path uses a stable address, and leaves it when it is deprecated', async ({ lab }) => {
  const { alice, bob } = await lab.pair('dual', 'dual');
  const [first, second] = [`${alice.site.lan6}10`, `${alice.site.lan6}20`];
  await alice.sh(`sysctl -q net.ipv6.conf.eth0.use_tempaddr=2; ip address change ${first}/64 dev eth0 mngtmpaddr`);
  const temporary = await until('a temporary address', () =>
    alice.sh("ip -brief -6 address show dev eth0 temporary | awk '{ print $3 }'"),
  );
  expect(await alice.sh(`ip route get ${bob.site.lan6}10`)).toContain(`src ${temporary.split('/')[0]}`);
  await alice.sh('wirescale upgrade bob');
  const before = await bob.awaitTunnel('alice', 'up');
  expect(before.endpoint).toContain(`[${first}]`);
  await alice.sh(`ip address delete ${temporary} dev eth0`);
  expect([await alice.pings(BOB), await bob.tunnel('alice')]).toMatchObject([true, { endpoint: before.endpoint }]);

  await alice.sh(
    `ip address add ${second}/64 dev eth0 mngtmpaddr; ip address change ${first}/64 dev eth0 preferred_lft 0`,
  );
  await bob.awaitTunnel('alice', ({ endpoint }) => endpoint.includes(`[${second}]`));
  await alice.sh(`ip address delete ${first}/64 dev eth0`);
  expect([await alice.pings(BOB), await bob.pings(ALICE)]).toEqual([true, true]);
  expect((await alice.log()) + (await bob.log())).not.toContain('is recovering');
});

scenario("with STUN blocked, Tailscale's view of the peer serves", async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  await until('a direct tailnet path', () => alice.succeeds(`tailscale ping ${bob.tailnetAddress}`));
  await Promise.all([alice, bob].map(({ site }) => site.drop('udp dport 3478 udp sport != 41641')));
  await alice.sh('wirescale upgrade bob');
  expect(await alice.pings(BOB)).toBe(true);
});

scenario('a forwarded port from the range in daemon.ini joins two hard NATs, and stays the same', async ({ lab }) => {
  const { alice, bob } = await lab.pair('hard', 'mapping');
  await bob.site.router.nft(`table inet forwards {
    chain in { type nat hook prerouting priority dstnat; iifname wan udp dport 51820 dnat ip to ${bob.lanAddress}; }; }`);
  await bob.sh('echo "ports = 51820-51820" >/etc/wirescale/daemon.ini');
  await bob.restartDaemon();
  await alice.sh('wirescale upgrade bob');
  await bob.restartDaemon();
  await alice.sh('wirescale recover bob');
  expect(await alice.tunnel('bob')).toMatchObject({ path: 'fixed', endpoint: `${bob.site.publicAddress}:51820` });
  expect(await alice.pings(BOB)).toBe(true);
  const second = { AllowedIPs: '10.5.0.0/24', interface: 'second' };
  await connectFiles(alice, bob, { ...second, Address: '10.5.0.1' }, { ...second, Address: '10.5.0.2' });
  expectFailure(await bob.wirescale('upgrade alice -i second'), 1, 'port-in-use', /from 51820 to 51820.*Widen/);
});

scenario('an Endpoint reaches a port that is forwarded under another number', async ({ lab }) => {
  const { alice, bob } = await lab.pair('hard', 'mapping');
  await bob.site.router.nft(`table inet forwards {
    chain in { type nat hook prerouting priority dstnat; iifname wan udp dport 443 dnat ip to ${bob.lanAddress}:51820; }; }`);
  await connectFiles(alice, bob, { Endpoint: `${bob.site.publicAddress}:443` }, { ListenPort: 51820 });
  await bob.sh('wirescale upgrade alice');
  expect([await alice.pings(BOB), (await alice.tunnel('bob')).endpoint]).toEqual([
    true,
    `${bob.site.publicAddress}:443`,
  ]);
});

scenario('a container network that joins both hosts never wins', async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  await cable(alice.machine, 'flannel.1', bob.machine, 'flannel.1');
  await Promise.all(
    [alice, bob].map((host, index) => host.sh(`ip address add 10.244.0.${index + 1}/16 dev flannel.1`)),
  );
  await alice.sh('wirescale upgrade bob');
  expect((await alice.tunnel('bob')).endpoint).toContain(bob.site.publicAddress);
});

scenario('where only Tailscale gets out, the failure suggests a takeover', async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  await alice.site.drop('iifname lan udp sport != 41641');
  await until('a direct tailnet path', () => alice.succeeds(`tailscale ping ${bob.tailnetAddress}`));
  expectFailure(await alice.wirescale('upgrade bob'), 4, 'no-direct-path', /takeover = true/);
});

scenario("with legacy on, ACLs that open only the original's port still do", async ({ lab }) => {
  const { alice, bob } = await lab.pair('cone', 'cone', {
    setUp: 'mkdir /etc/wirescale; echo "legacy = true" >/etc/wirescale/daemon.ini',
  });
  await Promise.all([alice, bob].map((host) => lab.control.allowOnly(host, 41642)));
  await until(
    'the ACL to apply',
    async () => !(await alice.succeeds(`timeout 1 bash -c ': </dev/tcp/${bob.tailnetAddress}/642'`)),
  );
  await alice.sh('wirescale upgrade bob; wirescale recover bob');
  expect(await alice.pings(BOB)).toBe(true);
  expect(await alice.sh('wirescale down bob')).toContain('bob has removed its end');
});

scenario('two hosts on one LAN with no hairpin use the LAN', async ({ lab }) => {
  const home = await lab.site('cone');
  const { alice, bob } = await lab.pair(home, home);
  await alice.sh('wirescale upgrade bob');
  expect(await alice.tunnel('bob')).toMatchObject({ path: 'lan', endpoint: expect.stringContaining(bob.lanAddress) });
  expect(await alice.pings(BOB)).toBe(true);
});

scenario('a public host that denies all input by default connects', async ({ lab }) => {
  const { alice, bob } = await lab.pair('cone', 'public');
  await bob.sh(`
    iptables -A INPUT -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
    iptables -A INPUT -i lo -j ACCEPT
    iptables -P INPUT DROP`);
  await alice.sh('wirescale upgrade bob');
  expect(await bob.pings(ALICE)).toBe(true);
});

scenario('two hard NATs have no direct path, and both hosts say why', async ({ lab }) => {
  const { alice, bob } = await lab.pair('hard', 'hard');
  const asBefore = await remember(alice, bob);
  expectFailure(await alice.wirescale('upgrade bob'), 4, 'no-direct-path', /NAT that changes its ports/);
  await bob.daemon.says('no direct path');
  await asBefore();
});

scenario('a network that lets no UDP out has no direct path', async ({ lab }) => {
  const office = await lab.site('cone');
  await office.drop('meta l4proto udp');
  const { alice, bob } = await lab.pair(office, 'cone');
  const asBefore = await remember(alice, bob);
  expectFailure(await alice.wirescale('upgrade bob'), 4, 'no-direct-path', /alice got no answer from any STUN server/);
  await asBefore();
});

scenario('routing half the internet twice spares the tailnet, the LAN and Tailscale itself', async ({ lab }) => {
  const { alice, bob } = await lab.pair();
  const everything = { AllowedIPs: '0.0.0.0/1, 128.0.0.0/1' };
  await connectFiles(alice, bob, { ...everything, Address: `${ALICE}/24` }, { ...everything, Address: `${BOB}/24` });
  await alice.sh('sysctl -q net.ipv4.conf.all.rp_filter=1; wirescale upgrade bob');

  expect(await alice.sh('ip route get 203.0.113.9')).toContain('dev bob');
  for (const address of [BOB, bob.tailnetAddress, `${alice.site.lan}.1`]) expect(await alice.pings(address)).toBe(true);

  // Tailscale advertises the tunnel's addresses, and would prefer them if they answered.
  const advertised = () => alice.sh(`tailscale whois --json ${bob.tailnetAddress}`);
  await until('bob to advertise its tunnel address', async () => (await advertised()).includes(BOB));
  await lab.control.edit(bob, { Tags: ['tag:news'] });
  await until('alice to hear from the control server', async () => (await alice.viewOf(bob)).Tags);
  const pongs = await alice.sh(`tailscale ping -c 6 --until-direct=false ${bob.tailnetAddress}`);
  expect(pongs).toContain(bob.site.publicAddress);
  expect(pongs).not.toContain(BOB);
  expect((await bob.viewOf(alice)).CurAddr).not.toContain(ALICE);
});
