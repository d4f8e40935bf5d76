// A peer that sends anything it likes into the tunnel must reach exactly what the real tailscaled would let it.
// alice routes a subnet and has bob as her exit node. bob routes a subnet too, and carol a part of his.
import type { Host } from '../lab/host.ts';
import { advertise, DEFAULT_ROUTES, useExitNode } from '../lab/routes.ts';
import { awaitBothEnds, expect, shareLab, test, until } from '../lab/scenario.ts';
import { seeded } from '../unit/simulation/internet.ts';

const SEEDS = Array.from({ length: Number(process.env.SEEDS ?? 6) }, (_, seed) => seed);
const PORTS = [22, 80, 1500];
const CAPABILITY = 'example.com/cap/lab';

/** By the host that sends, apart from the two nodes' own addresses. */
const PROBES = {
  alice: {
    sources: ['10.1.0.9', '10.7.0.9', '100.99.0.9', 'fd01::9', 'fd07::9'],
    // bob's subnet, private networks, his public address and its LAN, the internet, and clouds' metadata service.
    destinations: [
      '10.2.0.8',
      '10.8.0.8',
      '192.168.9.8',
      '198.51.100.1',
      '198.51.100.8',
      '203.0.113.8',
      '169.254.169.254',
      'fd02::8',
      'fd08::8',
      '2001:db8:8::8',
    ],
  },
  bob: {
    // carol has a longer prefix for the second.
    sources: ['10.2.0.9', '10.2.5.9', '10.9.0.9', '203.0.113.9', 'fd02::9', '2001:db8:9::9'],
    destinations: ['10.1.0.8', '10.1.9.8', 'fd01::8'],
  },
};

let alice: Host;
let bob: Host;
const lab = shareLab(async (lab) => {
  const carol = lab.host('carol', 'cone', { daemon: false });
  ({ alice, bob } = await lab.transparentPair());
  for (const host of [alice, bob]) {
    await host.sh(PROBES[host.name].sources.map((address) => `ip address add ${address} dev lo`).join('\n'));
    await host.nft(`table inet witness {
      set seen_ip { type mark . ipv4_addr . ipv4_addr . inet_proto . inet_service; flags dynamic; size 8192; }
      set seen_ip6 { type mark . ipv6_addr . ipv6_addr . inet_proto . inet_service; flags dynamic; size 8192; }
      chain in { type filter hook prerouting priority -2147483647; iifname tailscale0 th sport 20000-29999 goto note; }
      chain note { ${['ip', 'ip6'].map((ip) => `add @seen_${ip} { meta mark & 0xff800000 . ${ip} saddr . ${ip} daddr . meta l4proto . th dport } drop;`).join(' ')} }
      chain out { type filter hook postrouting priority 2147483646; }
    }`);
  }
  await bob.sh('ip address add 198.51.100.1/24 dev eth0');
  await Promise.all([
    advertise(lab, alice, ['10.1.0.0/16', 'fd01::/64'], '--accept-routes'),
    advertise(lab, bob, ['10.2.0.0/16', 'fd02::/64', ...DEFAULT_ROUTES], '--accept-routes'),
    advertise(lab, await carol, ['10.2.5.0/24']),
  ]);
  await lab.control.edit(alice, { Caps: [CAPABILITY] });
  await useExitNode(alice, bob);
  await alice.sh('wirescale upgrade bob');
  await awaitBothEnds(alice, bob, 'up');
});

let nextSourcePort = 20_000;

/** Gives the packets that have arrived through the tunnel, and through tailscaled. Each probe is forced along both. */
async function verdicts(from: Host, to: Host) {
  const sources = [...PROBES[from.name].sources, from.tailnetAddress, from.tailnetAddress6];
  const destinations = [...PROBES[from.name].destinations, to.tailnetAddress, to.tailnetAddress6];
  await to.nft('flush set inet witness seen_ip; flush set inet witness seen_ip6');
  for (const mark of [0x77000000 + Number(await from.sh(`cat /sys/class/net/${to.name}/ifindex`)), 0]) {
    await from.nft(
      `flush chain inet witness out; add rule inet witness out th sport 20000-29999 meta mark set ${mark}`,
    );
    await from.sh(`exec node -e '(async () => { for (const localAddress of ${JSON.stringify(sources)}) {
      const [family, localPort] = [net.isIP(localAddress), ${nextSourcePort++}];
      const socket = dgram.createSocket("udp" + family).bind(localPort, localAddress);
      for (const host of ${JSON.stringify(destinations)}.filter((each) => net.isIP(each) === family))
        for (const port of [${PORTS}]) { socket.send("x", port, host, () => {}); net.connect({ host, port, localAddress, localPort }).on("error", () => {}); }
      await timers.promises.setTimeout(10);
    } setTimeout(process.exit, 150); })()'`);
  }
  const listing = await to.sh('nft -n list set inet witness seen_ip; nft -n list set inet witness seen_ip6');
  const by = (mark: string) =>
    [...listing.matchAll(new RegExp(`${mark} \\. ([\\w.: ]*\\w)`, 'g'))].map(([, what]) => what).sort();
  return { tunnel: by('0x77800000'), tailscale: by('0x00000000') };
}

async function compare(from: Host, to: Host) {
  let last: Awaited<ReturnType<typeof verdicts>>;
  const agree = async () => {
    last = await verdicts(from, to);
    return String(last.tunnel) === String(last.tailscale);
  };
  await until('the verdicts to agree', agree, 15).catch(() => expect(last.tunnel).toEqual(last.tailscale));
  return last.tunnel;
}

function randomFilter(random: () => number, from: Host, to: Host) {
  const oneOf = <T>(...choices: T[]) => choices[Math.floor(random() * choices.length)];
  const some = <T>(make: () => T) => Array.from({ length: oneOf(1, 2, 3, 4) }, make);
  const wide = ['*', '10.0.0.0/8', '10.1.0.0/24', '10.2.0.0/15', '128.0.0.0/1', 'fd00::/8', '2000::/3'];
  const ranges = [
    [22, 22],
    [80, 1500],
    [0, 65535],
  ].map(([First, Last]) => ({ First, Last }));
  return some(() => ({
    SrcIPs: some(() => oneOf(...wide, ...PROBES[from.name].sources, from.tailnetAddress, `cap:${CAPABILITY}`)),
    DstPorts: some(() => ({
      IP: oneOf(...wide, ...PROBES[from.name].destinations, to.tailnetAddress),
      Ports: oneOf(...ranges),
    })),
    IPProto: oneOf(undefined, undefined, [6], [17]),
  }));
}

test('with everything allowed, only routed sources pass, and only to what the peer routes', async () => {
  await alice.awaitTunnel('bob', ({ peerRoutes }) => peerRoutes.length === 4);
  const arrived = (await compare(alice, bob)).map((packet) => packet.split(' . '));
  const seen = (field: number) => [...new Set(arrived.map((packet) => packet[field]))].sort();
  expect(seen(0)).toEqual(['10.1.0.9', 'fd01::9', alice.tailnetAddress, alice.tailnetAddress6].sort());
  expect(seen(1)).toEqual(
    [
      '10.2.0.8',
      '198.51.100.1',
      '203.0.113.8',
      'fd02::8',
      'fd08::8',
      '2001:db8:8::8',
      bob.tailnetAddress,
      bob.tailnetAddress6,
    ].sort(),
  );
  expect((await compare(bob, alice)).length).toBe(2 * PORTS.length * (5 * 3 + 3 * 2));
});

test("the exit node cannot send through the tunnel from another node's address", async () => {
  const forged = ['100.64.0.99'];
  await bob.sh(forged.map((address) => `ip address add ${address} dev lo`).join('\n'));
  PROBES.bob.sources.push(...forged);
  const { tunnel } = await verdicts(bob, alice).finally(() => PROBES.bob.sources.splice(-forged.length));
  expect([tunnel.length > 0, tunnel.filter((packet) => forged.includes(packet.split(' . ')[0]))]).toEqual([true, []]);
});

test.for(SEEDS)('under random policy %i, the same packets arrive both ways', async (seed) => {
  const random = seeded(seed);
  await Promise.all([
    lab.control.setFilter(bob, randomFilter(random, alice, bob)),
    lab.control.setFilter(alice, randomFilter(random, bob, alice)),
  ]);
  await compare(alice, bob);
  await compare(bob, alice);
  expect([await alice.tunnel('bob'), await bob.tunnel('alice')]).toMatchObject([{ state: 'up' }, { state: 'up' }]);
});
