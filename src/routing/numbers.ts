// Every number that wirescale leaves on a host. docs/routing.md explains them to users.

/** Our links are in this device group, and our routes and rules carry this protocol: that is how we know them. */
export const LINK_GROUP = 0x7773;
export const ROUTE_PROTOCOL = 119;

export const NFT_TABLE = 'wirescale';
export const CONTROL_PORT = 642;
/** A connection from one of these to the control port is a test of a transparent tunnel. */
export const TEST_PORTS = [600, 639] as const;
/** Open only while `wirescale bench` runs. */
export const BENCH_PORT = 41643;
/** The Python original's. */
export const LEGACY_PORT = 41642;

/** On the encrypted packets of a tunnel that has no FwMark of its own. */
export const OUTER_MARK = 0xa08d037c;
/** The same, while the tunnel is the exit node. */
export const EXIT_OUTER_MARK = 0xa08d037b;
/** A bit, clear of those that Tailscale uses: the packet is part of a connection from outside, and skips the exit. */
export const INBOUND_BIT = 0x0200_0000;
/** Bits that settle a packet's way to or from the peer of a transparent tunnel, whatever its usual route. */
export const BY_TUNNEL_BIT = 0x0400_0000;
export const BY_TAILSCALE_BIT = 0x0800_0000;
export const TAILSCALE_MARK = { value: 0x80000, mask: 0xff0000 } as const;

export const TABLE = {
  tailscale: 52,
  main: 254,
  local: 255,
  admitted: 0xa08d0377,
  carried: 0xa08d0378,
  tunnels: 0xa08d0379,
  exit: 0xa08d037a,
} as const;

/** Tailscale's rules are 5210 to 5250, for its own packets, and 5270, which looks in its table. */
export const PRIORITY = {
  bypass: 5255,
  admitted: 5259,
  carried: 5260,
  enterLadder: 5265,
  ladder: 5500,
  skipExit: 5900,
  exitDns: 5905,
  lan: 5910,
  fromExit: 5920,
  replies: 5930,
  exit: 5950,
  end: 6000,
} as const;

export const OWN_TABLES: readonly number[] = [TABLE.admitted, TABLE.carried, TABLE.tunnels, TABLE.exit];
