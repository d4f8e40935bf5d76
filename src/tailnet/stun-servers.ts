import { isIPv4 } from 'node:net';
import type { DerpMap } from './replies.ts';

export interface StunServer {
  /** An IPv4 address, or a name to look up. */
  readonly host: string;
  readonly port: number;
}

const DEFAULT_PORT = 3478;

/** Two answers are enough; the others are spares. */
const SERVERS_TO_ASK = 4;

/** One server from each of a few regions, the home region first; then those regions' other servers. */
export function pickStunServers(map: DerpMap, homeRegion: string): StunServer[] {
  const regions = Object.values(map?.Regions ?? {})
    .filter((region) => region !== null)
    .filter((region) => !region.NoMeasureNoHome && !region.Avoid)
    .sort((a, b) => Number(b.RegionCode === homeRegion) - Number(a.RegionCode === homeRegion))
    .map((region) =>
      (region.Nodes ?? []).flatMap(({ STUNPort, STUNTestIP, IPv4, HostName }): StunServer[] => {
        const port = STUNPort || DEFAULT_PORT;
        const given = STUNTestIP || IPv4;
        // Anything but an address in IPv4, such as "none", switches the family off.
        const host = given ? isIPv4(given) && given : HostName;
        return host && port > 0 && port <= 65535 ? [{ host, port }] : [];
      }),
    );
  const firsts = regions.flatMap((servers) => servers.slice(0, 1));
  return [...firsts, ...regions.flatMap((servers) => servers.slice(1))].slice(0, SERVERS_TO_ASK);
}
