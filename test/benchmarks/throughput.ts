import type { Host } from '../lab/host.ts';
import { BOB } from '../lab/peer-files.ts';
import { until } from '../lab/until.ts';
import { inLab, median, repeat, report, roundTrips, runs, THOUSAND_RULES } from './measure.ts';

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

/** Measures each way in turn, round after round. The first is the rival of the others. */
async function compare(from: Host, ways: Record<string, string>) {
  const addresses = Object.values(ways);
  const rounds = await repeat(runs(7), () =>
    repeat(addresses.length, async (index) => {
      const latency = median(await roundTrips(from, addresses[index]));
      const { end } = JSON.parse(await from.sh(`iperf3 --json --time 4 --client ${addresses[index]}`));
      return { rate: end.sum_received.bits_per_second / 1e6, latency };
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

export async function throughput() {
  await inLab(async (lab) => {
    const { alice, bob } = await lab.pair('public', 'public', { vm: true });
    const onBoth = (command: string) => Promise.all([alice.sh(command), bob.sh(command)]);
    await makeTunnelByHand([alice, bob]);
    await bob.start('exec iperf3 --server --forceflush').says('listening');

    await alice.sh('wirescale upgrade bob');
    await compare(alice, { 'wg-quick': BY_HAND, configured: BOB, Tailscale: bob.tailnetAddress });
    // The daemons share each VM's one processor with the traffic. This leaves the data path alone.
    await onBoth('wirescale daemon stop');
    await compare(alice, { 'wg-quick, daemons stopped': BY_HAND, 'configured, daemons stopped': BOB });
    await onBoth('systemctl start wirescaled');

    await alice.sh('wirescale down bob; rm /etc/wirescale/bob.conf');
    await bob.sh('rm /etc/wirescale/alice.conf; wirescale allow alice');
    await Promise.all([alice, bob].map((host) => lab.control.edit(host, { Filter: THOUSAND_RULES })));
    await alice.sh('wirescale upgrade bob');
    const states = async () => [(await alice.tunnel('bob')).state, (await bob.tunnel('alice')).state];
    await until('both to switch', async () => (await states()).every((state) => state === 'up'), 120);
    const fallbacks = async () =>
      Number(await alice.sh("wirescale metrics | awk '/^wirescale_fallbacks/ { print $2 }'"));
    const before = await fallbacks();
    await compare(alice, {
      'wg-quick, in turn with the next': BY_HAND,
      'transparent, 1,000 ACL rules': bob.tailnetAddress,
    });
    report('Fallbacks to Tailscale meanwhile', [(await fallbacks()) - before], '');
  });
}
