// Hosts with something of their own on tailscale0: qdiscs, filters, BPF programs, and forwarding that skips postrouting.
import type { Host } from '../host.ts';
import { CLONE } from '../paths.ts';
import { acceptRoutes, advertise, lanBehind } from '../routes.ts';
import type { Row } from './compare.ts';
import { byTailscaled, echoes, startEcho } from './probes.ts';
import { allBut8000, having, usual } from './rows.ts';

/** A classic BPF program that drops IPv4 packets for TCP port 8000. Others get that verdict: -1 is none, and 0 a final pass. */
const drop8000 = (otherwise: number) => `bpf da bytecode '4,40 0 0 22,21 0 1 8000,6 0 0 2,6 0 0 ${otherwise >>> 0}'`;

export const FINAL_FILTER = `tc qdisc add dev tailscale0 clsact; tc filter add dev tailscale0 egress priority 1 ${drop8000(0)}`;
export const SHAPER =
  'tc qdisc add dev tailscale0 root handle 1: htb default 1; tc class add dev tailscale0 parent 1: classid 1:1 htb rate 2mbit';
export const DOWNLOAD_SHAPER = `ip link add shaper up type ifb; tc qdisc add dev shaper root tbf rate 50mbit burst 64k latency 50ms
  tc qdisc add dev tailscale0 handle ffff: ingress
  tc filter add dev tailscale0 parent ffff: u32 match u32 0 0 action mirred egress redirect dev shaper`;

/** The program drops TCP port 8000, until the job is stopped. */
export async function attachBpf(host: Host, hook: 'xdp' | 'tcx') {
  const job = host.start(`exec node ${CLONE}/test/lab/attach-bpf.js ${hook} tailscale0`);
  await job.says('attached');
  return job;
}

/** What a flowtable does to a flow, for a kernel that has none: bob forwards its LAN's UDP straight onto tailscale0. */
const skippingPostrouting = (client: 'alice' | 'the device'): Row => ({
  async arrange({ lab, alice, bob }) {
    const { device, address, routes } = await lanBehind(lab, bob, 44);
    await Promise.all([advertise(lab, bob, routes, '--snat-subnet-routes=false'), acceptRoutes(alice)]);
    await lab.control.allowOnly(client === 'alice' ? alice : bob, 642, 8001, 9000);
    await bob.nft(`table netdev fast { chain in { type filter hook ingress device lan0 priority 0
      ip protocol udp fwd ip to ${alice.tailnetAddress} device tailscale0; }; }`);
    startEcho(client === 'alice' ? device : alice, 7);
    const reply = client === 'alice' ? echoes(alice, address, 7) : echoes(device, alice.tailnetAddress, 7);
    return { 'a UDP reply under a one-way ACL': byTailscaled(reply) };
  },
});

export const LINK_ROWS: Record<string, Row> = {
  'a shaper on tailscale0': {
    arrange: (world) => world.bob.sh(SHAPER).then(() => usual(world)),
    refusal: /bypass the htb qdisc on tailscale0.*bypass-shaper = true/,
  },
  'an XDP program on tailscale0 that drops a port': {
    arrange: (world) => attachBpf(world.bob, 'xdp').then(() => allBut8000(world)),
    refusal: /bypass the XDP program on tailscale0.*bypass-xdp = true/,
  },
  'a tcx program on tailscale0 that drops a port, and passes the rest for good': {
    arrange: (world) => attachBpf(world.alice, 'tcx').then(() => allBut8000(world)),
  },
  'a tc filter on tailscale0 that drops a port, and passes the rest for good': having(FINAL_FILTER, allBut8000),
  'a plain queue on tailscale0, and a tc filter that drops a port': having(
    `tc qdisc add dev tailscale0 root pfifo; tc qdisc add dev tailscale0 clsact
    tc filter add dev tailscale0 egress protocol ip ${drop8000(-1)}`,
    allBut8000,
  ),
  'an ingress qdisc on tailscale0 that drops a port': having(
    `tc qdisc add dev tailscale0 ingress; tc filter add dev tailscale0 ingress protocol ip ${drop8000(-1)}`,
    allBut8000,
  ),
  'a filter of its own at the egress hook of tailscale0': having(
    `nft 'table netdev site { chain out { type filter hook egress device tailscale0 priority 0; tcp dport 8000 drop; }; }'`,
    allBut8000,
  ),
  'a download shaper on tailscale0': having(DOWNLOAD_SHAPER),
  'a router that forwards replies past postrouting': skippingPostrouting('alice'),
  'a router that forwards requests past postrouting': skippingPostrouting('the device'),
};
