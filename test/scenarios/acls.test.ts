// The same probes must get the same verdicts through a tunnel as through the real tailscaled.
import { readFileSync } from 'node:fs';
import type { Host } from '../lab/host.ts';
import { expect, shareLab, test, until } from '../lab/scenario.ts';
import { seeded } from '../unit/simulation/internet.ts';

const PORTS = [21, 22, 23, 53, 80, 443, 999, 1000, 1500, 2000, 2001, 5432, 8000, 8080, 65535];
const SEEDS = Array.from({ length: Number(process.env.SEEDS ?? 8) }, (_, seed) => seed);
const CAPABILITY = 'example.com/cap/lab';

let alice: Host;
let bob: Host;
const lab = shareLab(async (lab) => {
  ({ alice, bob } = await lab.transparentPair());
  await lab.control.edit(alice, { Caps: [CAPABILITY] });
  await alice.sh('wirescale upgrade bob');
  await bob.awaitTunnel('alice', 'up');
  for (const host of [alice, bob]) {
    await host.nft(`table inet witness {
      set arrived { typeof meta mark . meta nfproto . meta l4proto . th dport; flags dynamic; size 4096; }
      set other { typeof meta mark . meta nfproto . meta l4proto; flags dynamic; size 4096; }
      # Both ways end on tailscale0. Only ahead of wirescale's own first chain does the gate's mark tell them apart.
      chain in { type filter hook prerouting priority -2147483647; iifname != tailscale0 accept
        th sport 20000-29999 meta l4proto { tcp, udp } add @arrived { meta mark & 0xff800000 . meta nfproto . meta l4proto . th dport } drop
        meta l4proto gre add @other { meta mark & 0xff800000 . meta nfproto . meta l4proto } drop
        icmp type echo-request add @other { meta mark & 0xff800000 . meta nfproto . meta l4proto } drop
        icmpv6 type echo-request add @other { meta mark & 0xff800000 . meta nfproto . meta l4proto } drop
      }
      chain out { type filter hook postrouting priority 2147483646; }
    }`);
  }
});

let nextSourcePort = 20_000;

/** Sends one of everything. A fresh source port keeps an earlier probe from making this one look like a reply. */
async function probe(from: Host, to: Host, byTailscale: boolean) {
  const [ipv4, ipv6] = [to.tailnetAddress, to.tailnetAddress6];
  const port = nextSourcePort;
  nextSourcePort += 2;
  const detour = `add rule inet witness out meta l4proto != { tcp, udp } meta mark set 0
    add rule inet witness out meta l4proto { tcp, udp } th sport 20000-29999 meta mark set 0`;
  // The sender leaves UDP to tailscaled unless the gate is sure to admit it, and it is the gate that is being judged.
  const mark = 0x77000000 + Number(await from.sh(`cat /sys/class/net/${to.name}/ifindex`));
  const forced = `add rule inet witness out udp sport 20000-29999 meta mark set ${mark}`;
  await from.nft(`flush chain inet witness out\n${byTailscale ? detour : forced}`);
  await from.run(`
    for address in ${ipv4} ${ipv6}; do ping -c 1 -W 0.05 $address >/dev/null || true; done
    echo 0000 | socat -u - IP4-SENDTO:${ipv4}:47; echo 0000 | socat -u - IP6-SENDTO:[${ipv6}]:47
    exec node -e "for (const [family, host] of [[4, '${ipv4}'], [6, '${ipv6}']]) {
      const localPort = ${port} + family / 2 - 2;
      const socket = dgram.createSocket('udp' + family).bind(localPort);
      for (const port of [${PORTS}]) { socket.send('x', port, host); net.connect({ host, port, localPort }).on('error', () => {}); }
    } setTimeout(process.exit, 150)"`);
}

async function verdicts(from: Host, to: Host) {
  await to.nft('flush set inet witness arrived; flush set inet witness other');
  await probe(from, to, false);
  await probe(from, to, true);
  const listing = await to.sh('nft -n list set inet witness arrived; nft -n list set inet witness other');
  const by = (mark: string) =>
    [...listing.matchAll(new RegExp(`${mark} \\. ([\\w. ]*\\w)`, 'g'))].map(([, what]) => what).sort();
  return { tunnel: by('0x77800000'), tailscale: by('0x00000000') };
}

/** Gives what each direction lets through, once the tunnel has caught up with tailscaled. */
async function compare() {
  const results = [];
  for (const [from, to] of [
    [alice, bob],
    [bob, alice],
  ]) {
    let last: Awaited<ReturnType<typeof verdicts>>;
    await until(
      'the verdicts to agree',
      async () => {
        last = await verdicts(from, to);
        return String(last.tunnel) === String(last.tailscale);
      },
      15,
    ).catch(() => expect(last.tunnel).toEqual(last.tailscale));
    results.push(last.tunnel);
  }
  expect([...(await alice.tunnels()), ...(await bob.tunnels())]).toMatchObject([{ state: 'up' }, { state: 'up' }]);
  return results;
}

function randomFilter(random: () => number, from: Host, to: Host) {
  const oneOf = <T>(...choices: T[]) => choices[Math.floor(random() * choices.length)];
  const some = <T>(make: () => T) => Array.from({ length: oneOf(1, 1, 2, 3) }, make);
  const address = ({ tailnetAddress, tailnetAddress6 }: Host) =>
    oneOf(
      '*',
      tailnetAddress,
      tailnetAddress6,
      '100.64.0.0/24',
      'fd7a:115c:a1e0::/48',
      '100.64.0.1-100.64.0.1',
      '100.99.0.1',
      '10.0.0.0/8',
    );
  const ranges = [
    [22, 22],
    [80, 80],
    [1000, 2000],
    [0, 999],
    [8000, 65535],
    [0, 65535],
    [53, 53],
  ].map(([First, Last]) => ({ First, Last }));
  return some(() => ({
    SrcIPs: some(() => oneOf(address(from), address(from), `cap:${CAPABILITY}`)),
    DstPorts: some(() => ({ IP: address(to), Ports: oneOf(...ranges) })),
    IPProto: oneOf(undefined, undefined, [6], [17], [1], [6, 47], [47]),
  }));
}

test('with everything allowed, every probe arrives', async () => {
  const [there, back] = await compare();
  expect([there.length, back.length]).toEqual([2 * (2 * PORTS.length + 1), 2 * (2 * PORTS.length + 1)]);
});

test('with shields up, or from a jailed peer, none does', async () => {
  await Promise.all([bob.sh('tailscale set --shields-up'), lab.control.edit(bob, { Jailed: true })]);
  await until('alice to hear of it', async () => (await alice.sh('tailscale debug netmap')).includes('IsJailed'));
  expect(await compare()).toEqual([[], []]);
  await Promise.all([bob.sh('tailscale set --shields-up=false'), lab.control.edit(bob, { Jailed: false })]);
});

test.for(SEEDS)('under random policy %i', async (seed) => {
  const random = seeded(seed);
  await Promise.all([
    lab.control.setFilter(bob, randomFilter(random, alice, bob)),
    lab.control.setFilter(alice, randomFilter(random, bob, alice)),
  ]);
  await compare();
});

test("under Headscale's policy, in which bob may open nothing on alice", async () => {
  const { NetMap } = JSON.parse(readFileSync('test/fixtures/headscale/bus-bob.json', 'utf8'));
  const [headscale, ours] = [
    [NetMap.Peers[0], NetMap.SelfNode].flatMap((node) => node.Addresses),
    [alice, bob].flatMap((host) => [host.tailnetAddress, host.tailnetAddress6]),
  ];
  const translate = (text: string) =>
    ours[headscale.findIndex((cidr) => cidr === text || cidr.split('/')[0] === text)] ?? text;
  const rules = JSON.parse(JSON.stringify(NetMap.PacketFilterRules), (_, value) =>
    typeof value === 'string' ? translate(value) : value,
  );
  await Promise.all([lab.control.setFilter(bob, rules), lab.control.setFilter(alice, [])]);
  const [there, back] = await compare();
  expect([there.length > 0, there.length < 2 * 2 * PORTS.length, back]).toEqual([true, true, []]);

  await bob.nft('flush chain inet witness in');
  bob.start('exec socat UDP4-RECVFROM:7,fork PIPE');
  await lab.control.setFilter(bob, [{ SrcIPs: ['*'], DstPorts: [{ IP: '*', Ports: { First: 7, Last: 7 } }] }]);
  await alice.nft('flush chain inet witness out');
  await until(
    'a UDP reply to pass',
    async () => (await alice.run(`echo hello | socat - UDP:${bob.tailnetAddress}:7`)).stdout,
  );
});
