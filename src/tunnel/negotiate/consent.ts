// Whether root agrees to a tunnel with a node, and with which settings. A peer file consents to a configured tunnel. A
// command on this host, or a match in daemon.ini, consents to a transparent one.

import { singleAddress } from '../../common/address.ts';
import { TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import type { Reporter } from '../../common/report.ts';
import { type DaemonSettings, incomingDefaults } from '../../config/daemon-file.ts';
import { interfaceNameFor } from '../../config/interface-name.ts';
import { type PeerFile, peerFilePath } from '../../config/load-peer.ts';
import { PEER_DEFAULTS } from '../../config/peer-keys.ts';
import { resolve } from '../../config/precedence.ts';
import { namesPeer, selects } from '../../config/selectors.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import { type Pair, type Peer, rejectRevoked } from '../../tailnet/identity.ts';
import type { Services } from '../services.ts';
import type { SavedTunnel } from '../state/records.ts';
import type { TeardownCause } from '../state/states.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';
import { MASQUERADE_HINT } from './parameters.ts';
import type { TunnelRequest } from './pending.ts';

/** What has been asked for. Without a kind, a peer file selects a configured tunnel, and none a transparent one. */
export interface ConsentQuery extends Pick<Tunnel, 'origin' | 'overrides'>, Partial<Pick<Tunnel, 'kind' | 'lifespan'>> {
  /** Nobody typed a command for it, on either host. */
  readonly isAutomatic?: boolean;
}

/** Throws unless root consents. */
export async function requireConsent(
  services: Services,
  pair: Pair,
  query: ConsentQuery,
  report: Reporter,
): Promise<TunnelRequest> {
  const { self, peer } = pair;
  const { origin, overrides, lifespan = 'lasting' } = query;
  rejectRevoked(pair);
  const file = overrides.transparent ? undefined : await services.loadPeerFile(peer);
  const kind = file ? 'configured' : 'transparent';
  if (query.kind && query.kind !== kind) {
    const missing = file ? { self: peer, peer: self } : pair;
    throw shareableError(
      'no-peer-file',
      `${missing.self.name} has no peer file for ${missing.peer.name}; a tunnel needs one on each host, or on neither.`,
      fileHint(missing),
    );
  }
  const settingsFor = await (file
    ? configuredSettings(services, peer, file, query, report)
    : transparentSettings(services, pair, query));
  const hold = query.isAutomatic && describeHold(services, peer.id);
  if (hold)
    throw shareableError('tunnel-ended', `${self.name} ${hold}.`, `Run "sudo wirescale resume" on ${self.name}.`);
  return { kind, origin, lifespan, pair, overrides, settingsFor };
}

/** Why this host makes and grants no automatic tunnel with that peer, in words that follow its name. */
export function describeHold({ holds, pauses }: Services, nodeId: string): string | undefined {
  if (pauses.of(nodeId)) return 'has paused tunnels';
  return holds.of(nodeId) && 'has taken the tunnel down, and holds it down';
}

/** Like `requireConsent`, for a tunnel that is being made again, under the names and options that it had. */
export async function renewConsent(
  services: Services,
  { self, peer }: Pair,
  former: Tunnel | SavedTunnel,
  report: Reporter,
): Promise<TunnelRequest> {
  const pair = { self, peer: isTransparent(former) ? peer : { ...peer, name: former.peer.name } };
  return { ...(await requireConsent(services, pair, former, report)), former };
}

/** Why a tunnel must end, given daemon.ini and the tailnet's description of its peer as they are now. */
export function objectionTo(tunnel: Tunnel, peer: Peer, settings: DaemonSettings): TeardownCause | undefined {
  if (settings['post-quantum'] === 'require' && tunnel.keys.classical === undefined)
    return { kind: 'lost', reason: 'daemon.ini now requires a post-quantum key, and it has none' };
  if (!isTransparent(tunnel)) return undefined;
  const setting = settingFor(tunnel);
  if (tunnel.origin !== 'command' && !selects(settings[setting], peer))
    return { kind: 'final', reason: `${peer.name} no longer matches "${setting}" in daemon.ini` };
  if (peer.masquerade) return { kind: 'lost', reason: `${peer.name} knows this host by a masqueraded address` };
  const hasMoved = tunnel.settings.AllowedIPs.join() !== peer.addresses.map(singleAddress).join();
  return hasMoved ? { kind: 'lost', reason: `${peer.name} has another tailnet address` } : undefined;
}

async function configuredSettings(
  { pins, settings }: Services,
  peer: Peer,
  file: PeerFile,
  { origin, overrides }: ConsentQuery,
  report: Reporter,
): Promise<TunnelRequest['settingsFor']> {
  await pins.verify(peer);
  for (const warning of file.warnings) report.warn(warning);
  const defaults = origin === 'peer' ? incomingDefaults(settings()) : {};
  return (suffix) =>
    resolve(
      PEER_DEFAULTS,
      { source: 'daemon', values: defaults },
      { source: 'file', values: file.settings(suffix) },
      { source: 'command line', values: overrides },
    ).values;
}

async function transparentSettings(
  { pins, settings }: Services,
  pair: Pair,
  query: ConsentQuery,
): Promise<TunnelRequest['settingsFor']> {
  const { self, peer } = pair;
  const { origin, overrides } = query;
  const selectors = settings()[settingFor(query)];
  if (origin !== 'command' && !selects(selectors, peer)) {
    const hint = `On ${self.name}, run: sudo wirescale allow ${peer.name}`;
    throw shareableError('no-peer-file', `${self.name} has not allowed ${peer.name}.`, hint);
  }
  if (peer.masquerade) {
    const message = `Tailscale masquerades ${self.name} as ${peer.masquerade} towards ${peer.name}.`;
    throw shareableError('address-not-allowed', message, MASQUERADE_HINT);
  }
  if (overrides['iptables-accept'] || overrides['iptables-forward'] || overrides['iptables-masquerade']) {
    const message = `The iptables options need a peer file, and ${self.name} has none for ${peer.name}.`;
    throw shareableError('no-peer-file', message, fileHint(pair));
  }
  // A tag or an owner is enough by itself. A name must still belong to the node that it is pinned to.
  if (origin === 'command' || namesPeer(selectors, peer)) await pins.verify(peer);
  const fixed = {
    Address: self.addresses.map(singleAddress),
    AllowedIPs: peer.addresses.map(singleAddress),
    Table: 'off',
    MTU: TAILSCALE_MTU,
    suffix: true,
    // The peer's plain name is left for its configured tunnel.
    interface: overrides.transparent && !overrides.interface ? interfaceNameFor(`${peer.name}-ts`) : undefined,
  } as const;
  const { values } = resolve(
    PEER_DEFAULTS,
    { source: 'command line', values: overrides },
    { source: 'daemon', values: fixed },
  );
  return () => values;
}

/** The list in daemon.ini that must select the peer of a transparent tunnel. */
function settingFor({ origin, lifespan }: ConsentQuery): 'accept' | 'auto' | 'on-demand' {
  if (origin !== 'auto') return 'accept';
  return lifespan === 'on-demand' ? 'on-demand' : 'auto';
}

function fileHint({ self, peer }: Pair): string {
  return `Create ${peerFilePath(peer.name)} on ${self.name}, with an Address and AllowedIPs.`;
}
