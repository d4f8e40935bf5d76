import { parseAddress } from '../common/address.ts';
import { WirescaleError } from '../common/errors.ts';
import { DOMAIN_FORMAT } from '../common/formats.ts';
import { closest, printable } from '../common/text.ts';
import { type Scope, scopedId } from './node-id.ts';
import { canonicalName, type TailnetNode, type TailnetStatus } from './replies.ts';

/** tailscaled's status, and which of this host's tailnets it describes. */
export interface ScopedStatus extends TailnetStatus {
  readonly scope: Scope;
}

export interface Peer extends TailnetNode {
  /** The stable ID behind its tailnet's scope, so that no node of another tailnet has the same. */
  readonly id: string;
  /** True if another tailnet shares the node with ours, or if it has no name. */
  readonly isForeign: boolean;
  /** Short within our own tailnet, full outside it. Files and pins go by this name, and it is safe in a path. */
  readonly name: string;
  /** No other user that this host can see has the same login up to the @. Undefined where nobody has asked. */
  readonly hasUniqueUser?: boolean;
}

/** The two ends of a conversation. */
export interface Pair {
  readonly self: Peer;
  readonly peer: Peer;
}

export function named(node: TailnetNode, { suffix, scope }: Pick<ScopedStatus, 'suffix' | 'scope'>): Peer {
  // A node without a usable name goes by its address. The devices of a user with whom we are shared have none.
  const fullName = DOMAIN_FORMAT.test(node.fullName) ? node.fullName : (node.addresses[0] ?? 'unnamed');
  const isOurs = fullName === node.fullName && (suffix ? fullName.endsWith(`.${suffix}`) : !fullName.includes('.'));
  const name = isOurs && suffix ? fullName.slice(0, -suffix.length - 1) : fullName;
  return { ...node, id: scopedId(scope, node.id), fullName, name, isForeign: !isOurs };
}

/** The peers of a status that lists them. */
export function peersIn(status: ScopedStatus): Peer[] {
  const isUnique = uniqueUserTest(status);
  return status.peers.map((node) => ({ ...named(node, status), hasUniqueUser: isUnique(node) }));
}

export function uniqueUserTest({ self, peers }: ScopedStatus): (node: TailnetNode) => boolean {
  const users = [...new Set([...peers, ...(self ? [self] : [])].map(({ user }) => user))];
  const shorten = (login: string): string | undefined => login.split('@')[0];
  const shared = new Set(users.map(shorten).filter((name, index, names) => names.indexOf(name) !== index));
  return ({ user }) => users.includes(user) && !shared.has(shorten(user));
}

/** Our own node, provided that tailscaled is in a state to carry a negotiation. */
export function usableSelf(status: ScopedStatus): Peer {
  const { state, hasTun, self } = status;
  const refuse = (message: string, hint: string): WirescaleError =>
    new WirescaleError('tailscale-unavailable', message, { hint });
  if (state === 'NeedsLogin') throw refuse('Tailscale is logged out, or its key has expired.', 'Run "tailscale up".');
  if (state === 'Stopped') throw refuse('Tailscale is switched off.', 'Run "tailscale up".');
  if (state === 'NeedsMachineAuth') {
    throw refuse('This node awaits approval.', "Ask the tailnet's administrator to approve it.");
  }
  if (state !== 'Running' || !self?.addresses.length) {
    const hint = 'Try again once "tailscale status" lists your peers.';
    throw refuse(`Tailscale is not ready (${printable(state, 40)}).`, hint);
  }
  if (!hasTun) {
    throw refuse(
      'tailscaled runs in userspace-networking mode, so this host has no tailnet address of its own.',
      'Restart tailscaled without --tun=userspace-networking.',
    );
  }
  return named(self, status);
}

/** A test for the node that has this short name, full name or address. */
export function isCalled(query: string): (node: Peer) => boolean {
  const address = parseAddress(query.trim());
  const name = canonicalName(query.trim());
  return (node) => (address ? node.addresses.includes(address) : node.name === name || node.fullName === name);
}

/** Finds a peer by short name, full name or address. */
export function resolvePeer(query: string, status: ScopedStatus): Pair {
  const self = usableSelf(status);
  const name = canonicalName(query.trim());
  const matches = isCalled(query);
  if (matches(self)) {
    throw new WirescaleError('peer-is-self', `${self.name} is this host.`, {
      hint: 'Name the host at the other end; "tailscale status" lists them.',
    });
  }
  const peers = status.peers.map((node) => named(node, status));
  const found = peers.filter(matches);
  const [peer] = found;
  if (peer && found.length === 1) return { self, peer };

  const lookalikes = peers.filter((node) => node.name.split('.')[0] === name || node.hostName.toLowerCase() === name);
  const rivals = peer ? found : lookalikes;
  if (rivals.length > 1) {
    const choices = rivals.slice(0, 5).map((node) => `${node.fullName} (${node.addresses[0]})`);
    throw new WirescaleError('ambiguous-peer', `"${printable(query, 80)}" could mean ${choices.join(' or ')}.`, {
      hint: 'Name the peer by its tailnet address.',
    });
  }
  const names = peers.map((node) => node.name);
  const likely = rivals[0]?.name ?? closest(name, names);
  throw new WirescaleError('unknown-peer', `This tailnet has no peer "${printable(query, 80)}".`, {
    hint: `${likely ? `Did you mean ${likely}? ` : ''}"tailscale status" lists the peers that this host may see.`,
  });
}

/** tailscaled can be late to flag a node whose key has run out, so the date counts too. */
export function hasExpired({ expired, keyExpiry }: TailnetNode, unixMs: number): boolean {
  return expired || (keyExpiry !== null && keyExpiry <= unixMs);
}

/** Throws unless the tailnet vouches for the peer. */
export function rejectRevoked({ self, peer }: Pair): void {
  if (peer.isUnsigned) {
    throw new WirescaleError('not-trusted', `Tailnet lock has not signed ${peer.name}, so ${self.name} refuses it.`, {
      hint: 'Sign it with "tailscale lock sign" on a signing node.',
      shareable: true,
    });
  }
  if (!hasExpired(peer, Date.now())) return;
  throw new WirescaleError('peer-expired', `The Tailscale key of ${peer.name} has expired.`, {
    hint: `Run "tailscale up --force-reauth" on ${peer.name}.`,
    shareable: true,
  });
}

export function couldRunWirescale(peer: Peer): boolean {
  return peer.online && peer.os === 'linux' && !hasExpired(peer, Date.now());
}
