import { toWirescaleError } from '../common/errors.ts';
import { overridableSchema } from '../config/overrides.ts';
import { PEER_DEFAULTS, type PeerKey } from '../config/peer-keys.ts';
import { resolve } from '../config/precedence.ts';
import type { Services } from './services.ts';
import type { Tunnel } from './state/tunnel.ts';

/** These say how a tunnel is to be named or kept, and the peer has a say in them too. */
const NOT_COMPARED: readonly PeerKey[] = ['interface', 'suffix', 'persist'];

/** How a configured tunnel's peer file differs from what the tunnel was made with, in words that hold no value. */
export async function describeFileChange(
  { loadPeerFile, controllers }: Services,
  tunnel: Tunnel,
): Promise<string | null> {
  const { node } = controllers.of(tunnel);
  if (tunnel.kind !== 'configured' || !node) return null;
  try {
    const file = await loadPeerFile({ ...node, name: tunnel.peer.name });
    if (!file) return 'has been removed';
    const inFile = file.settings(tunnel.suffix);
    const { values: wanted } = resolve(
      PEER_DEFAULTS,
      { source: 'file', values: inFile },
      { source: 'command line', values: tunnel.overrides },
    );
    // Where the file is silent, a peer's request has had the daemon's defaults, which may have changed since.
    const isFromFile = (key: PeerKey): boolean =>
      key in inFile || tunnel.origin !== 'peer' || !(key in overridableSchema.shape);
    const changed = (Object.keys(PEER_DEFAULTS) as PeerKey[]).filter(
      (key) =>
        !NOT_COMPARED.includes(key) &&
        isFromFile(key) &&
        JSON.stringify(wanted[key]) !== JSON.stringify(tunnel.settings[key]),
    );
    return changed.length > 0 ? `has changed ${changed.join(', ')}` : null;
  } catch (error) {
    return toWirescaleError(error).code === 'bad-config' ? 'now has an error, which "wirescale check" shows' : null;
  }
}
