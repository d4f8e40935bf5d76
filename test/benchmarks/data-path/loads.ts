// The loads, by the network that each needs.

export interface Link {
  /** False models a card that hands the kernel each packet by itself. */
  hasGro?: boolean;
  /** Interrupts wait up to 100 µs for more packets, as on most cards under load. */
  coalesces?: boolean;
  /** The card's rx-gro-list, which batches WireGuard's packets too. */
  hasGroList?: boolean;
  /** Each end drops one in so many of the packets that arrive. */
  losesOneIn?: number;
  /** The arguments of a tbf qdisc on each end. */
  shaper?: string;
}

export interface Load {
  title: string;
  /** What is compared: the payload's rate, the instructions of all hosts for each of its bytes, or a round trip. */
  figure: 'rate' | 'cost' | 'trip';
  link: Link;
  /** The arguments of iperf3, or else one of the two programs that time round trips. */
  iperf3?: string;
  program?: 'ping' | 'requests';
  /** For the server behind the hub, and not for the hub itself. */
  isRouted?: boolean;
}

export interface Scene {
  clients?: number;
  mtu?: number;
  /** For plain WireGuard, if not what wg-quick would choose. */
  wireGuardMtu?: number;
  hasThousandRules?: boolean;
  /** Tailscale finds no direct path, and uses the lab's DERP server, which is close by and sets no limit. */
  isRelayed?: boolean;
  /** What the hub is to its clients. */
  role?: 'subnet-router' | 'exit-node';
  /** It tries something that wirescale does not do, so the chart leaves it out. */
  isExperiment?: boolean;
  loads: Load[];
}

export const UNITS = { rate: 'Mbit/s', cost: 'instructions a byte', trip: 'µs' } as const;

const BULK = { figure: 'rate', link: { coalesces: true }, iperf3: '--time 1' } as const;
const shaped = (mbits: number, burst: string) => ({ shaper: `rate ${mbits}mbit burst ${burst} latency 50ms` });
const PACED = { figure: 'cost', iperf3: '--time 2' } as const;

export const SCENES: Record<string, Scene> = {
  relayed: {
    isRelayed: true,
    loads: [
      { ...BULK, title: 'One flow, where Tailscale relays' },
      { title: 'Ping, where Tailscale relays', figure: 'trip', link: {}, program: 'ping' },
    ],
  },
  pair: {
    loads: [
      { ...BULK, title: 'One TCP flow' },
      { ...BULK, title: 'Eight TCP flows', iperf3: '--time 1 --parallel 8' },
      { ...BULK, title: 'One flow, cards without GRO', link: { hasGro: false } },
      { ...BULK, title: 'One flow, cards with rx-gro-list', link: { coalesces: true, hasGroList: true } },
      { ...PACED, title: '40 Mbit/s, packets singly', link: shaped(40, '3k') },
      { ...PACED, title: '40 Mbit/s, bursts of 12 kB', link: shaped(40, '12k') },
      { ...PACED, title: 'UDP at 20 Mbit/s', link: {}, iperf3: '--time 2 --udp --bitrate 20M --length 1200' },
      { title: 'Requests and replies of 100 bytes', figure: 'trip', link: {}, program: 'requests' },
      { title: 'Ping', figure: 'trip', link: {}, program: 'ping' },
    ],
  },
  jumbo: { mtu: 9000, loads: [{ ...BULK, title: 'One flow, jumbo frames' }] },
  acls: { hasThousandRules: true, loads: [{ ...BULK, title: 'One flow, 1,000 ACL rules' }] },
  router: { role: 'subnet-router', loads: [{ ...BULK, title: 'One flow through a subnet router', isRouted: true }] },
  exit: {
    role: 'exit-node',
    clients: 8,
    loads: [
      {
        ...PACED,
        title: 'An exit node, eight clients at 3 Mbit/s',
        link: shaped(3, '3k'),
        iperf3: '--time 3 --reverse',
        isRouted: true,
      },
    ],
  },
  fragments: {
    isExperiment: true,
    wireGuardMtu: 8800,
    loads: [
      { ...BULK, title: 'One flow, plain WireGuard in fragments' },
      { ...BULK, title: 'The same with 1% loss', link: { coalesces: true, losesOneIn: 100 } },
    ],
  },
};
