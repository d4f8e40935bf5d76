import { expecting } from '../common/errors.ts';
import { named, type Peer, peersIn, type ScopedStatus } from './identity.ts';
import type { LocalApi } from './local-api.ts';

/** For commands that run without the daemon, so the IDs have no scope. */
export async function readUnscopedStatus(api: LocalApi, { peers = false } = {}): Promise<ScopedStatus> {
  return { ...(await api.status({ peers })), scope: '' };
}

/** For commands that can do without the list. It is undefined if tailscaled is away, or not on a tailnet. */
export async function listUnscopedPeers(api: LocalApi, { withSelf = false } = {}): Promise<Peer[] | undefined> {
  const status = await readUnscopedStatus(api, { peers: true }).catch(expecting('tailscale-unavailable'));
  if (status?.state !== 'Running') return undefined;
  const self = withSelf && status.self ? [{ ...named(status.self, status), hasUniqueUser: true }] : [];
  return [...self, ...peersIn(status)];
}
