// Measures a path's MTU with probes of falling sizes, since the ICMP that should report it is often dropped.
import { type Endpoint, familyOf } from '../common/address.ts';
import { sleep, within } from '../common/async.ts';
import type { Probe, ProbeCodec } from './probe.ts';
import type { Datagram } from './udp.ts';

/**
 * Ethernet, PPPoE, the usual tunnels and clouds, the least for a transparent tunnel (1360 over IPv6 and 1340 over IPv4),
 * and IPv6's minimum. The sizes below that are for links that drop large datagrams, as some mobile ones do.
 */
const SIZES = [1500, 1492, 1480, 1460, 1450, 1420, 1400, 1380, 1360, 1340, 1320, 1300, 1280, 1200, 1000, 576];
const IP_AND_UDP_HEADERS = { 4: 28, 6: 48 } as const;
const MAX_SIZE = 9216;
/** Probes are sent in one burst, so the larger ones are at most this far behind the first to arrive. */
const STRAGGLERS_MS = 25;

/** Two of each size, so that one lost packet does not shrink the tunnel. */
export function mtuProbePackets(codec: ProbeCodec, to: Endpoint, routeMtu: number): Datagram[] {
  const largest = Math.min(routeMtu, MAX_SIZE);
  const probes = [largest, ...SIZES.filter((size) => size < largest)].map((size) => {
    const probe: Probe = { kind: size === largest ? 'largest' : 'smaller', sequence: size };
    return { to, data: codec.encode(probe, size - IP_AND_UDP_HEADERS[familyOf(to.address)]) };
  });
  return probes.flatMap((probe) => [probe, probe]);
}

export interface MtuProbe {
  note(probe: Probe): void;
  /** The size of the largest packet that came from the peer; undefined if none did in time. */
  read(timeoutMs: number): Promise<number | undefined>;
}

export function createMtuProbe(): MtuProbe {
  let largest: number | undefined;
  let settle: () => void;
  const settled = new Promise<void>((resolve) => {
    settle = resolve;
  });
  return {
    note({ kind, sequence: size }) {
      if (kind === 'largest') settle();
      else if (largest === undefined) void sleep(STRAGGLERS_MS).then(settle);
      largest = Math.max(largest ?? 0, size);
    },
    read: (timeoutMs) => within(timeoutMs, settled).then(() => largest),
  };
}
