import type { WirescaleError } from '../../common/errors.ts';
import { type Key, randomPrivateKey } from '../../common/keys.ts';
import { interfaceNameFor } from '../../config/interface-name.ts';
import type { PeerSettings } from '../../config/peer-keys.ts';
import { MAX_TUNNELS_PER_PEER } from '../../protocol/limits.ts';
import type { TunnelParameters } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import { checkForClashes, destinationsOf } from '../../routing/clashes.ts';
import type { Pair, Peer } from '../../tailnet/identity.ts';
import { refTo } from '../../tailnet/tailnet.ts';
import type { Path } from '../../traversal/path.ts';
import type { Services } from '../services.ts';
import { isTransparent, pathInfoOf, routingOf, type Tunnel, tunnelFields } from '../state/tunnel.ts';

/** Our end of a tunnel that does not exist yet, checked against the host. */
export interface PendingTunnel
  extends Pick<
    Tunnel,
    'kind' | 'origin' | 'lifespan' | 'interface' | 'suffix' | 'overrides' | 'settings' | 'backend' | 'dnsTool'
  > {
  readonly privateKey: Key;
}

/** A tunnel that root has consented to. */
export interface TunnelRequest extends Pick<Tunnel, 'kind' | 'origin' | 'lifespan' | 'overrides'> {
  readonly pair: Pair;
  /** The settings, from every source, when `%s` is that number. */
  readonly settingsFor: (suffix: number) => PeerSettings;
  readonly suffixNumber?: number;
  /** The names of a tunnel that is being made again. */
  readonly former?: { readonly interface: string; readonly suffix: number };
}

/** What the negotiation adds to a pending tunnel. */
export interface Negotiated extends Pick<Tunnel, 'id' | 'role'> {
  readonly peer: Peer;
  readonly theirs: TunnelParameters;
  readonly path: Path;
  readonly presharedKey: Key;
  /** Takes the place of `presharedKey`. */
  readonly postQuantumKey?: Key;
  readonly legacy?: Tunnel['legacy'];
}

export function newTunnel(
  { privateKey, ...pending }: PendingTunnel,
  { id, role, peer, theirs, path, presharedKey, postQuantumKey, legacy = null }: Negotiated,
): Tunnel {
  return {
    ...pending,
    id,
    role,
    peer: refTo(peer),
    persistent: pending.lifespan === 'lasting' && (pending.settings.persist || theirs.persist),
    theirs: tunnelFields.shape.theirs.parse(theirs),
    remoteInterface: theirs.interface,
    keys: {
      private: privateKey,
      peerPublic: theirs.publicKey,
      preshared: presharedKey,
      ...(postQuantumKey && { preshared: postQuantumKey, classical: presharedKey, madeAt: Date.now() }),
    },
    path: pathInfoOf(path),
    legacy,
    createdAt: Date.now(),
    owesDownHooks: false,
    state: { name: 'connecting' },
  };
}

export function preferredName({ pair, settingsFor, suffixNumber }: TunnelRequest, suffix = suffixNumber): string {
  return interfaceNameFor(settingsFor(0).interface ?? pair.peer.name, suffix);
}

/** Checks that the host can have the tunnel, and puts it in `reserved` during `use`, so no other gets its name or routes. */
export async function reserve<T>(
  { queries, wireguard, registry, dns, acls }: Services,
  reserved: Set<PendingTunnel>,
  request: TunnelRequest,
  use: (pending: PendingTunnel) => Promise<T>,
): Promise<T> {
  const { kind, origin, lifespan, overrides, pair } = request;
  const [{ name: backend }, dnsTool, links] = await Promise.all([
    wireguard.choose(),
    dns.chooseDnsTool(request.settingsFor(0).DNS),
    queries.links(),
  ]);

  // No waiting from here to the reservation, or a parallel request could take the same name or route.
  const siblings = registry.withPeer(pair.peer.id);
  if (siblings.length >= MAX_TUNNELS_PER_PEER) throw tooMany(pair, `${MAX_TUNNELS_PER_PEER} tunnels`);
  if (isTransparent(request) && siblings.some(isTransparent)) throw tooMany(pair, 'a transparent tunnel');
  const others = [...registry.all(), ...reserved];
  const taken = new Set([...links.map((link) => link.name), ...others.map((other) => other.interface)]);
  const { name, suffix } = chooseName(request, taken);
  const settings = request.settingsFor(suffix);
  const privateKey = settings.PrivateKey ?? randomPrivateKey();
  const pending = {
    kind,
    origin,
    lifespan,
    interface: name,
    suffix,
    overrides,
    settings,
    privateKey,
    backend,
    dnsTool,
  };
  const routing = routingOf(pending);
  checkForClashes(routing, { routes: [], tunnels: others.map(routingOf) });

  reserved.add(pending);
  try {
    checkForClashes(routing, { routes: await queries.foreignRoutes(destinationsOf(routing)), tunnels: [] });
    if (isTransparent(pending)) await acls.read();
    return await use(pending);
  } finally {
    reserved.delete(pending);
  }
}

function chooseName(request: TunnelRequest, taken: ReadonlySet<string>): { name: string; suffix: number } {
  const name = request.former?.interface ?? preferredName(request);
  const fixedSuffix = request.former?.suffix ?? request.suffixNumber;
  if (!taken.has(name)) return { name, suffix: fixedSuffix ?? 0 };
  if (!request.settingsFor(0).suffix || fixedSuffix !== undefined) {
    const { self, peer } = request.pair;
    throw shareableError(
      'interface-exists',
      `${self.name} already has an interface named ${name}.`,
      `Set "interface = NAME" or "suffix = true" under [Wirescale] in ${self.name}'s file for ${peer.name}.`,
    );
  }
  let suffix = 1;
  while (taken.has(preferredName(request, suffix))) suffix++;
  return { name: preferredName(request, suffix), suffix };
}

function tooMany({ self, peer }: Pair, what: string): WirescaleError {
  return shareableError(
    'busy',
    `${self.name} already has ${what} with ${peer.name}.`,
    'Remove one with "wirescale down".',
  );
}
