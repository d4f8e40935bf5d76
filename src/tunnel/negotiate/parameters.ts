import { addressOf, contains } from '../../common/address.ts';
import { authenticate, deriveKey, type Key, publicKeyOf } from '../../common/keys.ts';
import type { PeerSettings } from '../../config/peer-keys.ts';
import { CAPABILITIES } from '../../protocol/capabilities.ts';
import type { TunnelParameters } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Pair } from '../../tailnet/identity.ts';
import type { PendingTunnel } from './pending.ts';
import type { Binding } from './post-quantum.ts';

export const MASQUERADE_HINT =
  'A transparent tunnel cannot translate a masqueraded address. Use a configured one: a peer file on each host.';

export function parametersOf(
  { interface: name, backend, privateKey, settings }: PendingTunnel,
  secret: Key,
): TunnelParameters {
  return {
    interface: name,
    addresses: settings.Address.map(addressOf),
    publicKey: publicKeyOf(privateKey),
    pskProof: pskProof(settings, secret),
    keepalive: settings.PersistentKeepalive,
    persist: settings.persist,
    forwards: settings['iptables-forward'],
    masquerades: settings['iptables-masquerade'],
    isUserspace: backend === 'userspace',
    capabilities: CAPABILITIES,
  };
}

export function presharedKeyFor({ PresharedKey }: PeerSettings, secret: Key): Key {
  return PresharedKey ?? deriveKey(secret, 'preshared key');
}

export function bindingOf(
  tunnelId: string,
  pair: Pair,
  own: PendingTunnel,
  theirs: TunnelParameters,
  secret: Key,
): Binding {
  const classicalKey = presharedKeyFor(own.settings, secret);
  return { tunnelId, pair, ownPublicKey: publicKeyOf(own.privateKey), peerPublicKey: theirs.publicKey, classicalKey };
}

/** Throws, in words that suit both hosts, if the two peer files cannot make a working tunnel. */
export function checkParameters(
  theirs: TunnelParameters,
  { kind, settings }: PendingTunnel,
  secret: Key,
  { self, peer }: Pair,
): void {
  const ourFile = `${self.name}'s file for ${peer.name}`;

  if (settings.PublicKey && settings.PublicKey !== theirs.publicKey) {
    throw shareableError(
      'key-mismatch',
      `The PublicKey in ${ourFile} is not the key that ${peer.name} uses.`,
      `Put the matching PrivateKey in ${peer.name}'s file, or correct or remove the PublicKey on ${self.name}.`,
    );
  }

  const ourProof = pskProof(settings, secret);
  if (ourProof !== theirs.pskProof) {
    const message =
      ourProof && theirs.pskProof
        ? `${self.name} and ${peer.name} have different PresharedKeys.`
        : `Only ${ourProof ? self.name : peer.name} has a PresharedKey in its peer file.`;
    throw shareableError(
      'psk-mismatch',
      message,
      'Put the same PresharedKey in both files, or in neither to have one generated.',
    );
  }

  const outsider = theirs.addresses.find(
    (address) => !settings.AllowedIPs.some((network) => contains(network, address)),
  );
  if (outsider && kind === 'transparent') {
    throw shareableError(
      'address-not-allowed',
      `${peer.name} has the tailnet address ${outsider}, but Tailscale shows it to ${self.name} as ${peer.addresses.join(' and ')}.`,
      MASQUERADE_HINT,
    );
  }
  if (outsider) {
    throw shareableError(
      'address-not-allowed',
      `${peer.name}'s Address ${outsider} is outside the AllowedIPs in ${ourFile}.`,
      `Add it to AllowedIPs on ${self.name}, or change the Address on ${peer.name}.`,
    );
  }

  const ours = settings.Address.map(addressOf);
  if (theirs.addresses.every((address) => ours.includes(address))) {
    throw shareableError(
      'address-not-allowed',
      `${self.name} and ${peer.name} have the same Address in their peer files.`,
      'Give each end of the tunnel an address of its own.',
    );
  }
}

function pskProof({ PresharedKey }: PeerSettings, secret: Key): string | null {
  return PresharedKey && authenticate(deriveKey(PresharedKey, 'psk proof'), secret).toString('base64');
}
