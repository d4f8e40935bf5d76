// Two hosts prove to each other that they have a tunnel's keys. Each adds a nonce, so no proof is good twice.
import { agreeOnKey, authenticate, deriveKey, type Key, keyBytes, randomKey, sameBytes } from '../../common/keys.ts';
import { CAPABILITIES, capabilitiesOf } from '../../protocol/capabilities.ts';
import type { Channel } from '../../protocol/channel.ts';
import type { MessageOf, RecoveryTask } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { PunchRequest } from '../../traversal/round.ts';
import type { Tunnel } from '../state/tunnel.ts';

export interface Proven {
  /** For this conversation alone. */
  readonly secret: Key;
  /** Set if the caller asked for it and the callee agreed. */
  readonly task: RecoveryTask | undefined;
  readonly capabilities: readonly string[];
}

/** One host's side of a conversation in which the keys have been proved. */
export type Side = Pick<PunchRequest, 'channel' | 'secret' | 'leads' | 'report'>;

const ANNOUNCEMENT = { capabilities: CAPABILITIES, saysSent: true };

/** Opens a recovery. Gives undefined if the peer's own recovery goes first. */
export async function proveAsCaller(
  channel: Channel,
  tunnel: Tunnel,
  opening: Pick<MessageOf<'recover'>, 'request' | 'force' | 'task'>,
): Promise<Proven | undefined> {
  const nonce = randomKey();
  channel.send({ type: 'recover', tunnel: tunnel.id, nonce, ...ANNOUNCEMENT, ...opening });
  const reply = await channel.expect('challenge', 'crossed');
  if (reply.type === 'crossed') return undefined;
  const secret = conversationSecret(tunnel, nonce, reply.nonce);
  verify(channel, reply.proof, deriveKey(secret, 'callee'));
  channel.send({ type: 'proof', proof: deriveKey(secret, 'caller') });
  return { secret, task: reply.task && opening.task, capabilities: capabilitiesOf(reply) };
}

export async function proveAsCallee(
  channel: Channel,
  tunnel: Tunnel,
  opening: MessageOf<'recover'>,
  task: RecoveryTask | undefined,
): Promise<Proven> {
  const nonce = randomKey();
  const secret = conversationSecret(tunnel, opening.nonce, nonce);
  channel.send({ type: 'challenge', nonce, proof: deriveKey(secret, 'callee'), task, ...ANNOUNCEMENT });
  verify(channel, (await channel.expect('proof')).proof, deriveKey(secret, 'caller'));
  return { secret, task, capabilities: capabilitiesOf(opening) };
}

function conversationSecret({ id, keys }: Tunnel, callerNonce: Key, calleeNonce: Key): Key {
  const key = deriveKey(agreeOnKey(keys.private, keys.peerPublic), 'recovery');
  // The post-quantum key will not do: after a renewal that was cut short, the hosts may have different ones.
  return authenticate(key, [keys.classical ?? keys.preshared, id, callerNonce, calleeNonce].join(' ')).toString(
    'base64',
  );
}

function verify({ pair: { self, peer } }: Channel, given: Key, expected: Key): void {
  if (sameBytes(keyBytes(given), keyBytes(expected))) return;
  throw shareableError(
    'key-mismatch',
    `${peer.name} did not prove to ${self.name} that it has the tunnel's keys.`,
    'Take the tunnel down and make it again.',
  );
}
