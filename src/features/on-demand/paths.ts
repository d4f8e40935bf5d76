// What can be known of the two paths to a peer without measuring them.

import { ON_DEMAND } from '../../common/durations.ts';
import type { WirescaleError } from '../../common/errors.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Pair, Peer } from '../../tailnet/identity.ts';
import type { LocalApi } from '../../tailnet/local-api.ts';

/** The peer's address, if Tailscale reaches it directly. Undefined if it does not answer. */
async function tailscalePath(api: LocalApi, address: string): Promise<string | 'relay' | undefined> {
  const path = await api.pathTo(address, ON_DEMAND.pingTimeoutMs);
  return typeof path === 'object' ? path.address : path;
}

/** Text that changes when Tailscale's path does, or when either host moves. Undefined if that cannot be told now. */
export async function describePaths(api: LocalApi, { self, peer }: Pair): Promise<string | undefined> {
  const placeOf = ({ endpoints }: Peer): string[] => [...new Set(endpoints.map(({ address }) => address))].sort();
  const path = await tailscalePath(api, peer.addresses[0] ?? '');
  return path && JSON.stringify([path, placeOf(self), placeOf(peer)]);
}

export async function isTailscaleDirect(api: LocalApi, address: string): Promise<boolean> {
  return ![undefined, 'relay'].includes(await tailscalePath(api, address));
}

/** tailscaled has offloads that wireguard-go lacks, so it is the faster of the two on the same path. */
export function likelySlower(hostOnUserspace: string): WirescaleError {
  return shareableError(
    'slower-path',
    `${hostOnUserspace} has no kernel WireGuard, and wireguard-go is likely slower than Tailscale's direct path.`,
    `Install the wireguard kernel module on ${hostOnUserspace}.`,
  );
}
