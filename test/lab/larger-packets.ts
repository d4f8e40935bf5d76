// TCP in packets above Tailscale's MTU.
import { startDownload } from './bad-paths.ts';
import type { Host } from './host.ts';
import type { HostOptions, Lab } from './lab.ts';
import type { Machine } from './machine.ts';
import { until } from './until.ts';

const ICMP = 'meta l4proto { icmp, icmpv6 }';
/** IP, TCP and its timestamps. */
const HEADERS = { 4: 52, 6: 72 };

export const awaitTcpMtu = (host: Host, peer: Host, mtu: number) =>
  host.awaitTunnel(peer.name, ({ state, tcpMtu }) => state === 'up' && tcpMtu === mtu, 90);
export const dropIcmp = (host: Host | Machine) =>
  host.nft(`table inet strict { chain input { type filter hook input priority 0; ${ICMP} drop; }; }`);

/** No router between them passes ICMP. */
export async function largerPair(lab: Lab, options: HostOptions = {}) {
  const { alice, bob } = await lab.transparentPair(options);
  for (const { site } of [alice, bob]) await Promise.all([site.drop(ICMP), site.shape({ direct: 40, relay: 40 })]);
  // A veth would pass tailscaled's batches whole, and a router that drops by size would take each for one packet.
  await bob.sh('ip link set eth0 gso_max_segs 1');
  await alice.sh('wirescale upgrade bob');
  await Promise.all([awaitTcpMtu(alice, bob, 1440), awaitTcpMtu(bob, alice, 1440)]);
  return { alice, bob };
}

/** One download from bob in each family. */
export async function startDownloads(alice: Host, bob: Host) {
  const [four, six] = await Promise.all(
    [bob.tailnetAddress, bob.tailnetAddress6].map((address) => startDownload(alice, bob, address)),
  );
  const move = () => Promise.all([four.moves(), six.moves()]);
  async function moveWith(mtu: number) {
    const fit = async () => (await four.mss()) === mtu - HEADERS[4] && (await six.mss()) === mtu - HEADERS[6];
    await until(`both downloads to use packets of ${mtu} bytes`, fit, 60);
    await move();
  }
  return { move, moveWith };
}
