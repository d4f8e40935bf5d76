import type { Host } from '../lab/host.ts';
import { BOB } from '../lab/peer-files.ts';
import { until } from '../lab/until.ts';
import { inLab, median, repeat, report, roundTrips, runs } from './measure.ts';

const BY_HAND = '10.9.0.2';

/** wg-quick, between two hosts that have public addresses. */
async function makeTunnelByHand(hosts: Host[]) {
  const keys = await Promise.all(hosts.map((host) => host.sh('umask 077; wg genkey | tee /root/key | wg pubkey')));
  for (const [index, host] of hosts.entries()) {
    const peer = `PublicKey = ${keys[1 - index]}\nAllowedIPs = 10.9.0.0/24\nEndpoint = ${hosts[1 - index].lanAddress}:51820`;
    await host.write(
      '/root/hand.conf',
      `[Interface]\nAddress = 10.9.0.${index + 1}\nListenPort = 51820\nPostUp = wg set %i private-key /root/key\n[Peer]\n${peer}\n`,
    );
    await host.sh('wg-quick up /root/hand.conf 2>&1');
  }
}

export async function throughput() {
  await inLab(async (lab) => {
    const { alice, bob } = await lab.pair('public', 'public', { vm: true });
    await makeTunnelByHand([alice, bob]);
    await bob.start('exec iperf3 --server --forceflush').says('listening');
    const rule = (port: number) => ({ SrcIPs: ['*'], DstPorts: [{ IP: '*', Ports: { First: port, Last: port } }] });
    const Filter = [642, 5201, ...Array.from({ length: 998 }, (_, index) => 10_000 + 2 * index)].map(rule);
    await Promise.all([alice, bob].map((host) => lab.control.edit(host, { Filter })));

    async function compare(ways: Record<string, string>) {
      const rounds = await repeat(runs(5), () =>
        repeat(Object.keys(ways).length, async (index) => {
          const address = Object.values(ways)[index];
          const trips = await roundTrips(alice, address);
          const { end } = JSON.parse(await alice.sh(`iperf3 --json --time 3 --client ${address}`));
          return { rate: end.sum_received.bits_per_second / 1e6, latency: median(trips) };
        }),
      );
      for (const [index, name] of Object.keys(ways).entries()) {
        report(
          `Throughput, ${name}`,
          rounds.map((round) => round[index].rate),
          'Mbit/s',
        );
        report(
          `Latency, ${name}`,
          rounds.map((round) => round[index].latency),
          'ms',
        );
      }
    }

    await alice.sh('wirescale upgrade bob');
    await compare({ 'wg-quick': BY_HAND, configured: BOB, Tailscale: bob.tailnetAddress });
    await alice.sh('wirescale down bob; rm /etc/wirescale/bob.conf');
    await bob.sh('rm /etc/wirescale/alice.conf; wirescale allow alice');
    await alice.sh('wirescale upgrade bob');
    await until('both to switch', async () => (await bob.tunnel('alice')).state === 'up');
    await compare({
      'wg-quick, in turn with the next': BY_HAND,
      'transparent with 1,000 ACL rules': bob.tailnetAddress,
    });
  });
}
