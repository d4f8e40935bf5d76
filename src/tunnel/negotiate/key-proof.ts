// Two hosts prove to each other that they hold a tunnel's keys. Each adds a nonce, so no proof is good twice.
import { WirescaleError } from '../../common/errors.ts';
import { agreeOnKey, authenticate, deriveKey, type Key, keyBytes, randomKey, sameBytes } from '../../common/keys.ts';
import type { Channel } from '../../protocol/channel.ts';
import type { MessageOf, RecoveryTask } from '../../protocol/messages.ts';
import type { Tunnel } from '../state/tunnel.ts';

type Credentials = Pick<Tunnel, 'id' | 'keys'>;

export interface Proven {
  /** For this conversation alone. */
  readonly secret: Key;
  /** Set if the caller asked for it and the callee agreed. */
  readonly task: RecoveryTask | undefined;
  /** Both hosts know the message `sent`. */
  readonly saysSent: boolean;
}

/** Opens a recovery. Gives undefined if the peer's own recovery goes first. */
export async function proveAsCaller(
  channel: Channel,
  tunnel: Credentials,
  opening: Pick<MessageOf<'recover'>, 'request' | 'force' | 'task'>,
): Promise<Proven | undefined> {
  const nonce = randomKey();
  channel.send({ type: 'recover', tunnel: tunnel.id, nonce, saysSent: true, ...opening });
  const reply = await channel.expect('challenge', 'crossed');
  if (reply.type === 'crossed') return undefined;
  const secret = conversationSecret(tunnel, nonce, reply.nonce);
  verify(channel, reply.proof, deriveKey(secret, 'callee'));
  channel.send({ type: 'proof', proof: deriveKey(secret, 'caller') });
  return { secret, task: reply.task && opening.task, saysSent: reply.saysSent === true };
}

export async function proveAsCallee(
  channel: Channel,
  tunnel: Credentials,
  opening: Pick<MessageOf<'recover'>, 'nonce' | 'saysSent'>,
  task: RecoveryTask | undefined,
): Promise<Proven> {
  const nonce = randomKey();
  const secret = conversationSecret(tunnel, opening.nonce, nonce);
  channel.send({ type: 'challenge', nonce, proof: deriveKey(secret, 'callee'), task, saysSent: true });
  verify(channel, (await channel.expect('proof')).proof, deriveKey(secret, 'caller'));
  return { secret, task, saysSent: opening.saysSent === true };
}

function conversationSecret({ id, keys }: Credentials, callerNonce: Key, calleeNonce: Key): Key {
  const key = deriveKey(agreeOnKey(keys.private, keys.peerPublic), 'recovery');
  // The post-quantum key will not do: after a renewal that was cut short, the hosts may have different ones.
  return authenticate(key, [keys.classical ?? keys.preshared, id, callerNonce, calleeNonce].join(' ')).toString(
    'base64',
  );
}

function verify({ pair: { self, peer } }: Channel, given: Key, expected: Key): void {
  if (sameBytes(keyBytes(given), keyBytes(expected))) return;
  throw new WirescaleError(
    'key-mismatch',
    `${peer.name} did not prove to ${self.name} that it has the tunnel's keys.`,
    {
      hint: 'Take the tunnel down and make it again.',
      shareable: true,
    },
  );
}
