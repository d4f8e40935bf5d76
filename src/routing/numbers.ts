// Every number that wirescale leaves on a host. docs/routing.md explains them to users.

/** Our links are in this device group, and our routes and rules carry this protocol: that is how we know them. */
export const LINK_GROUP = 0x7773;
export const ROUTE_PROTOCOL = 119;

export const NFT_TABLE = 'wirescale';
/** The ifb link that hands what comes out of transparent tunnels to Tailscale's link. */
export const HOP_LINK = 'wirescale-hop';
export const FIRST_UNPRIVILEGED_PORT = 1024;
export const CONTROL_PORT = 642;
/** A connection from one of these to the control port is a test of a transparent tunnel. */
export const TEST_PORTS = [600, 639] as const;
/**
 * While two daemons measure, connections from these ports to the control port carry their load and their pings.
 * The ports for the tunnel are among TEST_PORTS, whose connections always take the tunnel.
 */
export const MEASURING_PORTS = {
  tunnel: { echo: [632, 633], load: [634, 639] },
  tailscale: { echo: [643, 644], load: [645, 650] },
} as const;
/** Open only while `wirescale bench` runs iperf3. */
export const BENCH_PORT = 41643;
/** The control port of the Python original. */
export const LEGACY_PORT = 41642;

/** On the encrypted packets of a tunnel that has no FwMark of its own. */
export const OUTER_MARK = 0xa08d037c;
/** Takes the place of OUTER_MARK while the tunnel is the exit node. */
export const EXIT_OUTER_MARK = 0xa08d037b;
/** A bit, clear of those that Tailscale uses: the packet is part of a connection from outside, and skips the exit. */
export const INBOUND_BIT = 0x0200_0000;
/** A bit: the packet takes Tailscale's own route to its peer, and not ours with the larger MTU. */
export const TAILSCALE_MTU_BIT = 0x0400_0000;
/** This plus a link's index marks a packet that is to leave by that link. No other program's rules see it. */
export const SPLICED = { value: 0x7700_0000, mask: 0xff80_0000 } as const;
/** The gate has admitted the packet, which is not yet on Tailscale's link. The other bits say which rules did so. */
export const ADMITTED = { value: 0x7780_0000, mask: 0xff80_0000 } as const;
export const TAILSCALE_MARK = { value: 0x80000, mask: 0xff0000 } as const;

export const TABLE = {
  tailscale: 52,
  default: 253,
  main: 254,
  local: 255,
  tunnels: 0xa08d0379,
  exit: 0xa08d037a,
  /** Routes to the peers of transparent tunnels, by Tailscale's link but with a larger MTU. */
  largerTcp: 0xa08d0377,
  largerProbes: 0xa08d0378,
  /** The links that `uplinks` allows. The tables after it have those of each entry. */
  uplinks: 0xa08e0000,
} as const;

/** Tailscale's rules are 5210 to 5250, for its own packets, and 5270, which looks in its table. */
export const PRIORITY = {
  tailscale: 5210,
  asTailscale: 5211,
  bypass: 5255,
  local: 5264,
  toLongestPrefix: 5265,
  largerPackets: 5269,
  longestPrefix: 5500,
  skipExit: 5900,
  exitDns: 5905,
  lan: 5910,
  fromExit: 5920,
  replies: 5930,
  exit: 5950,
  end: 6000,
} as const;

export function isOwnTable(table: number): boolean {
  return table === TABLE.tunnels || table === TABLE.exit || usesOtherLinks(table);
}

/** The tables of ours whose routes lead to links that are not. */
export function usesOtherLinks(table: number): boolean {
  return table === TABLE.largerTcp || table === TABLE.largerProbes || table >>> 16 === TABLE.uplinks >>> 16;
}

export const SYSCTL = {
  forwarding: { 4: 'net/ipv4/ip_forward', 6: 'net/ipv6/conf/all/forwarding' },
  /** Makes the reverse-path check see a packet's mark. */
  srcValidMark: 'net/ipv4/conf/all/src_valid_mark',
} as const;

/** The mark that sends a packet on Tailscale's link into the transparent tunnel with that link index. */
export function spliceMarkFor(linkIndex: number): number {
  return (SPLICED.value + linkIndex) >>> 0;
}
