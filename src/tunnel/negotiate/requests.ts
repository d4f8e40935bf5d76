// The options of an upgrade, and the checks of a request against the tunnels that exist.
import { type Overrides, overridableSchema } from '../../config/overrides.ts';
import type { PeerKey } from '../../config/peer-keys.ts';
import type { Channel } from '../../protocol/channel.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import { CONTROL_PORT } from '../../routing/numbers.ts';
import type { Peer } from '../../tailnet/identity.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';
import { preferredName, type TunnelRequest } from './pending.ts';

export interface UpgradeOptions {
  /** The options that override the peer file. */
  readonly settings: Overrides;
  readonly suffixNumber?: number;
  readonly remoteInterface?: string;
  readonly isAutomatic?: boolean;
  readonly lifespan?: Tunnel['lifespan'];
}

/** The existing tunnel that already satisfies a request, if there is one. */
export function findExisting(
  request: TunnelRequest,
  options: UpgradeOptions,
  all: readonly Tunnel[],
  before: readonly Tunnel[],
): Tunnel | undefined {
  const transparent = all.find(isTransparent);
  if (request.kind === 'transparent') return request.overrides.transparent ? transparent : (transparent ?? all[0]);
  // One that was asked for with --transparent is meant to stand beside a configured one.
  const tunnels = all.filter(({ overrides }) => !overrides.transparent);
  const namesake = tunnels.find((tunnel) => tunnel.interface === preferredName(request));
  if (options.suffixNumber !== undefined) return namesake;
  const fitting = options.settings.interface ? tunnels.filter((tunnel) => tunnel === namesake) : tunnels;
  // With `suffix` each request adds a tunnel, unless the peer's own request has just done so.
  if (request.settingsFor(0).suffix)
    return fitting.find((tunnel) => tunnel.role === 'responder' && !before.includes(tunnel));
  return namesake ?? fitting[0];
}

/** Says what a request asks for that the tunnel, which was up before it, does not have. */
export function describeUnapplied(
  request: TunnelRequest,
  options: UpgradeOptions,
  existing: Tunnel,
): string | undefined {
  const differences = request.kind === existing.kind ? differingKeys(request, options, existing) : [];
  const isFileNew = request.kind === 'configured' && existing.kind === 'transparent';
  if (differences.length === 0 && !isFileNew) return undefined;
  const what = isFileNew ? 'the peer file' : differences.join(', ');
  const name = existing.interface;
  return `${name} was up already, so this was not applied: ${what}. To apply it, run "wirescale down ${name}" and upgrade again.`;
}

function differingKeys(request: TunnelRequest, { settings, suffixNumber }: UpgradeOptions, existing: Tunnel): string[] {
  const wanted = request.settingsFor(existing.suffix);
  const isGiven = (key: string, overrides: Overrides): boolean => overrides[key as keyof Overrides] !== undefined;
  // The keys that have an option may have come from an earlier command, or from this daemon's defaults for a peer's.
  const isAskedFor = (key: PeerKey): boolean =>
    isGiven(key, settings) ||
    (request.kind === 'configured' &&
      (!(key in overridableSchema.shape) || (existing.origin === 'command' && !isGiven(key, existing.overrides))));
  const actual = { ...existing.settings, persist: existing.persistent };
  const differs = (key: PeerKey): boolean =>
    key === 'interface'
      ? wanted.interface !== null && preferredName(request, existing.suffix) !== existing.interface
      : JSON.stringify(wanted[key]) !== JSON.stringify(actual[key]);
  // The peer's file can make a tunnel persistent too.
  const keys = (Object.keys(wanted) as PeerKey[]).filter(
    (key) => key !== 'suffix' && (key !== 'persist' || settings.persist === false) && isAskedFor(key) && differs(key),
  );
  return suffixNumber === undefined || suffixNumber === existing.suffix ? keys : [...keys, 'suffix-number'];
}

export function checkRemoteInterface(actual: string, expected: string | null | undefined, responder: Peer): void {
  if (!expected || expected === actual) return;
  throw shareableError(
    'remote-interface-mismatch',
    `${responder.name} names its interface ${actual}, not ${expected}.`,
    `Change --remote-interface, or set "interface = ${expected}" in the peer file on ${responder.name}.`,
  );
}

/** On the Python original's port, any user of a host could be the one that speaks. */
export function requirePrivilege({ isPrivileged, pair: { self, peer } }: Channel, { kind }: TunnelRequest): void {
  if (isPrivileged || kind !== 'transparent') return;
  throw shareableError(
    'peer-blocked',
    `A transparent tunnel must be negotiated on TCP port ${CONTROL_PORT}.`,
    `Allow tcp:${CONTROL_PORT} between ${self.name} and ${peer.name} in the tailnet's ACLs.`,
  );
}
