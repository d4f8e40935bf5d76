// A hub and its clients, each joined to it by one veth, and the three ways for their traffic to cross that.
import type { Host } from '../../lab/host.ts';
import type { Lab } from '../../lab/lab.ts';
import { cable } from '../../lab/site.ts';
import { sleep, until } from '../../lab/until.ts';
import { repeat } from '../measure.ts';
import type { Link, Scene } from './loads.ts';

export const WAYS = ['tailscale', 'wireguard', 'tunnel'] as const;
export type Way = (typeof WAYS)[number];

/** The server behind the hub. */
export const [SUBNET, SERVER] = ['203.0.113.0/24', '203.0.113.2'];
const WIREGUARD_OVERHEAD = 80;
/** A new daemon collects what its start-up left within this time, which is no cost of the traffic. */
const SETTLING_MS = 20_000;

export class Network {
  way: Way = 'tailscale';
  private link = '';

  private constructor(
    readonly hub: Host,
    readonly clients: Host[],
    private readonly isRelayed: boolean,
  ) {}

  static async make(lab: Lab, scene: Scene) {
    const { clients: clientCount = 1, mtu = 1500, wireGuardMtu = mtu - WIREGUARD_OVERHEAD, isRelayed = false } = scene;
    const site = await lab.site('cone');
    const [hub, ...clients] = await repeat(1 + clientCount, (number) =>
      lab.host(number ? `client${number}` : 'hub', site, { daemon: false }),
    );
    // The hosts reach the control server by the site's LAN, but not each other.
    await site.router.sh('cd /sys/class/net; for port in port*; do bridge link set dev $port isolated on; done');
    const network = new Network(hub, clients, isRelayed);
    for (const host of isRelayed ? network.hosts : [])
      await host.sh('ip rule add priority 5200 to 10.1.0.0/16 ipproto udp dport 41641 unreachable');
    for (const [index, client] of clients.entries()) await cable(hub.machine, `to${index}`, client.machine, 'eth1');
    // Left as it is, a veth passes whole batches of 64 kB, which no cable does.
    await network.onEachEnd(
      (device, address) => `ip link set ${device} mtu ${mtu}; ip address add ${address}/24 dev ${device}
        ethtool -K ${device} tso off tx-udp-segmentation off >/dev/null`,
    );
    // The README's two lines, so that the tunnel pays for the counters of `on-demand` too.
    for (const host of network.hosts) await host.write('/etc/wirescale/daemon.ini', 'accept = *\non-demand = *\n');
    await network.makeWireGuard(wireGuardMtu);
    for (const client of clients) await network.awaitTailscalePath(client);
    return network;
  }

  get hosts() {
    return [this.hub, ...this.clients];
  }

  get hubAddress() {
    return this.way === 'wireguard' ? '10.9.0.100' : this.hub.tailnetAddress;
  }

  async setLink(link: Link) {
    if (JSON.stringify(link) === this.link) return;
    this.link = JSON.stringify(link);
    const { hasGro = true, hasGroList, coalesces, losesOneIn, shaper } = link;
    const loss = (device: string) =>
      `chain arrive { type filter hook ingress device ${device} priority 0; numgen random mod ${losesOneIn} 0 drop; };`;
    await this.onEachEnd(
      (device) => `ethtool -K ${device} gro ${hasGro ? 'on' : 'off'} rx-gro-list ${hasGroList ? 'on' : 'off'} >/dev/null
        echo ${coalesces ? 100_000 : 0} >/sys/class/net/${device}/gro_flush_timeout
        echo ${coalesces ? 2 : 0} >/sys/class/net/${device}/napi_defer_hard_irqs
        tc qdisc replace dev ${device} root ${shaper ? `tbf ${shaper}` : 'noqueue'}
        ${losesOneIn ? `nft 'table netdev ${device} { ${loss(device)} }'` : `nft delete table netdev ${device} 2>/dev/null || true`}`,
    );
    // The daemons and tailscaleds look at a link that has changed.
    await sleep(1500);
  }

  /** The daemons run only for the tunnel, so that its rivals pay nothing for them or for their rules. */
  async take(way: Way) {
    const { hub, clients, hosts } = this;
    if (way === this.way) return;
    if (this.way === 'tunnel') {
      for (const client of clients) await client.sh('wirescale down hub');
      for (const host of hosts) await host.daemon.stop();
    }
    if (this.way === 'wireguard') for (const host of hosts) await host.sh('ip rule delete priority 5260');
    this.way = way;
    // This comes after the rules for Tailscale's own packets, which would otherwise find a path through plain WireGuard.
    if (way === 'wireguard') for (const host of hosts) await host.sh('ip rule add priority 5260 lookup 100');
    if (way !== 'tunnel') return;
    for (const host of hosts) await host.startDaemon();
    for (const client of clients) await client.sh('wirescale upgrade hub');
    for (const client of clients) await client.awaitTunnel('hub', 'up');
    await hub.awaitTunnel(clients.at(-1).name, 'up');
    await sleep(SETTLING_MS);
  }

  /** The bytes that the clients have exchanged by the present way, and over the veths that it should take. */
  async bytes() {
    const link = { tailscale: 'tailscale0', tunnel: 'hub', wireguard: 'wg' }[this.way];
    const wire = this.isRelayed && this.way === 'tailscale' ? 'eth0' : 'eth1';
    const counts = await repeat(this.clients.length, async (index) =>
      (await this.clients[index].sh(`cat /sys/class/net/{${link},${wire}}/statistics/{r,t}x_bytes`)).split('\n'),
    );
    const sum = (first: number) => counts.reduce((all, each) => all + Number(each[first]) + Number(each[first + 1]), 0);
    return [sum(0), sum(2)];
  }

  private async onEachEnd(script: (device: string, address: string) => string) {
    for (const [index, client] of this.clients.entries()) {
      await this.hub.sh(script(`to${index}`, `10.1.${index}.1`));
      await client.sh(script('eth1', `10.1.${index}.2`));
    }
  }

  private async awaitTailscalePath(client: Host) {
    const ping = `tailscale ping -c 1 --timeout 1s ${this.hub.tailnetAddress}`;
    const via = this.isRelayed ? 'via DERP' : 'via 10.1.';
    await until(`Tailscale to go ${via}`, async () => (await client.run(ping)).stdout.includes(via), 120);
  }

  /** As wg-quick would make it. Tailscale's own mark keeps its packets away from an exit node. */
  private async makeWireGuard(mtu: number) {
    const create = (address: string) => `umask 077; wg genkey >/run/key; ip link add wg mtu ${mtu} type wireguard
      wg set wg listen-port 51820 fwmark 0x80000 private-key /run/key; ip address add ${address} dev wg; ip link set wg up
      ip route add 10.9.0.0/24 dev wg table 100; wg pubkey </run/key`;
    const hubKey = await this.hub.sh(create('10.9.0.100'));
    for (const [index, client] of this.clients.entries()) {
      const key = await client.sh(create(`10.9.0.${index + 1}`));
      await client.sh(`wg set wg peer ${hubKey} allowed-ips 0.0.0.0/0 endpoint 10.1.${index}.1:51820
        ip route add ${SUBNET} dev wg table 100`);
      await this.hub.sh(`wg set wg peer ${key} allowed-ips 10.9.0.${index + 1} endpoint 10.1.${index}.2:51820`);
    }
  }
}
