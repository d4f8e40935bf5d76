import type { PathName } from '../../protocol/messages.ts';
import { couldRunWirescale, type Peer } from '../../tailnet/identity.ts';
import { splitId } from '../../tailnet/node-id.ts';
import type { Services } from '../../tunnel/services.ts';
import { isEstablished } from '../../tunnel/state/states.ts';
import { isTransparent } from '../../tunnel/state/tunnel.ts';
import type { PeerReasonCode } from './peer-history.ts';

/** One entry of `peers` in `wirescale status --json`. Every user may read it. */
export interface PeerStatus {
  readonly peer: string;
  readonly peerId: string;
  /** The way that the traffic to its tailnet addresses takes. */
  readonly path: PathName;
  readonly reason: string;
  readonly reasonCode: PeerReasonCode;
}

/** `otherwise` is the reason for a peer of which nothing else is known. */
export function describePeer(
  { registry, controllers, holds, pauses }: Services,
  peer: Peer,
  otherwise: { readonly code: PeerReasonCode; readonly reason: string },
): PeerStatus {
  const entry = (reasonCode: PeerReasonCode, reason: string, path: PathName = 'tailscale'): PeerStatus => ({
    peer: peer.name,
    peerId: splitId(peer.id).stableId,
    path,
    reason,
    reasonCode,
  });
  const tunnel = registry.withPeer(peer.id).find(isTransparent);
  if (tunnel) {
    const { by, reason } = controllers.of(tunnel).traffic;
    if (by === 'tunnel') return entry(reason.code, reason.text, by);
    const hasFallenBack = isEstablished(tunnel) && !['slower', 'trial', 'paused'].includes(reason.code);
    return entry(reason.code, hasFallenBack ? `the tunnel has fallen back: ${reason.text}` : reason.text);
  }
  if (pauses.of(peer.id)) return entry('paused', 'it is paused here; "wirescale resume" lifts that');
  if (holds.of(peer.id)) return entry('held', 'its tunnel was taken down here; "wirescale resume" lifts that');
  if (couldRunWirescale(peer)) return entry(otherwise.code, otherwise.reason);
  return entry('unavailable', peer.os === 'linux' ? 'it is offline' : 'it does not run Linux');
}
