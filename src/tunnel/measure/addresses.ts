import type { PathName } from '../../protocol/messages.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { innerAddresses, matchingAddresses, type Tunnel } from '../state/tunnel.ts';

/** The two hosts' addresses on a path. */
export function addressesOn(path: PathName, tunnel: Tunnel, { self, peer }: Pair): { from: string; to: string } {
  return path === 'tailscale' ? matchingAddresses(self.addresses, peer.addresses) : innerAddresses(tunnel);
}
