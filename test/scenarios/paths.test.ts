import { ALICE, BOB, connectFiles, expect, expectFailure, remember, scenario, until } from '../lab/scenario.ts';

const KINDS = ['public', 'cone', 'leaky'] as const;
const PAIRINGS = KINDS.flatMap((first, index) => KINDS.slice(index).map((second) => [first, second] as const));

scenario.for(PAIRINGS)('a %s site and a %s site connect, whichever asks', async ([first, second], { lab }) => {
  const { alice, bob } = await lab.pair(first, second);
  const asBefore = await remember(alice, bob);
  for (const [asker, answerer] of [
    [alice, bob],
    [bob, alice],
  ]) {
    const output = await asker.sh(`wirescale upgrade ${answerer.name}`);
    expect(output).not.toContain('trying again');
    expect(await alice.pings(BOB)).toBe(true);
    expect(await bob.pings(ALICE)).toBe(true);
    await asker.sh(`wirescale down ${answerer.name}`);
    await asBefore();
  }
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
  const pongs = await alice.sh(`tailscale ping -c 6 --until-direct=false ${bob.tailnetAddress}`);
  expect(pongs).toContain(bob.site.publicAddress);
  expect(pongs).not.toContain(BOB);
  expect((await bob.viewOf(alice)).CurAddr).not.toContain(ALICE);
});
