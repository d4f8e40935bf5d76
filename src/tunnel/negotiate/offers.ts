// The first two messages of making a tunnel, in which the hosts agree on its keys and addresses.

import { CALLS } from '../../common/durations.ts';
import { randomKey } from '../../common/keys.ts';
import type { DaemonSettings } from '../../config/daemon-file.ts';
import type { Channel } from '../../protocol/channel.ts';
import type { MessageOf } from '../../protocol/messages.ts';
import type { Agreement } from './establish.ts';
import { bindingOf, checkParameters, parametersOf } from './parameters.ts';
import type { PendingTunnel } from './pending.ts';
import { answerKem, notPostQuantum, offerKem } from './post-quantum.ts';
import { checkRemoteInterface } from './requests.ts';

type PostQuantum = DaemonSettings['post-quantum'];

const OFFERS_NONE = 'runs wirescale 2.0.0 or has "post-quantum = off"';

/** Undefined if the peer is making an offer of its own, which goes first. */
export async function sendOffer(
  channel: Channel,
  pending: PendingTunnel,
  opening: Pick<MessageOf<'offer'>, 'request' | 'tunnel' | 'expectInterface' | 'existing'>,
  postQuantum: PostQuantum,
): Promise<Agreement | undefined> {
  const { pair } = channel;
  const tunnelId = opening.tunnel;
  const secret = randomKey();
  const kem = postQuantum === 'off' ? undefined : offerKem();
  channel.send({
    type: 'offer',
    ...opening,
    kind: pending.kind,
    isAutomatic: pending.origin === 'auto',
    ignoresFiles: pending.overrides.transparent,
    lifespan: pending.lifespan,
    secret,
    kem: kem?.publicKey,
    terms: parametersOf(pending, secret),
  });
  const reply = await channel.expectWithin(CALLS.conversationMs, 'answer', 'crossed');
  if (reply.type === 'crossed') return undefined;
  const theirs = reply.terms;
  checkParameters(theirs, pending, secret, pair);
  if (postQuantum === 'require' && !reply.kem) throw notPostQuantum(pair, OFFERS_NONE);
  if (reply.kem && !kem) throw channel.violation('it answered a post-quantum key that was not offered');
  const postQuantumKey =
    reply.kem && kem?.finish(reply.kem, bindingOf(tunnelId, pair, pending, theirs, secret), channel);
  return { tunnelId, secret, postQuantumKey, role: 'initiator', pending, theirs };
}

export async function answerOffer(
  channel: Channel,
  pending: PendingTunnel,
  { tunnel: tunnelId, secret, kem, terms: theirs, expectInterface }: MessageOf<'offer'>,
  postQuantum: PostQuantum,
): Promise<Agreement> {
  const { pair } = channel;
  checkRemoteInterface(pending.interface, expectInterface, pair.self);
  checkParameters(theirs, pending, secret, pair);
  if (postQuantum === 'require' && !kem) throw notPostQuantum(pair, OFFERS_NONE);
  const answer =
    kem && postQuantum !== 'off'
      ? answerKem(kem, bindingOf(tunnelId, pair, pending, theirs, secret), channel)
      : undefined;
  channel.send({ type: 'answer', terms: parametersOf(pending, secret), kem: answer?.reply });
  return { tunnelId, secret, postQuantumKey: answer?.key, role: 'responder', pending, theirs };
}
