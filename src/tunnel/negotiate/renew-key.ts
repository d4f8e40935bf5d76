// Replaces a tunnel's post-quantum preshared key. WireGuard uses that key only in handshakes, so the session carries on.
//
// Neither host can know that its last message arrived. So each keeps the old key and the new until it knows that the
// peer has the new one, and at every step the two hosts have a key in common. control/key-renewal.ts finds it.

import { authenticate, type Key, publicKeyOf } from '../../common/keys.ts';
import type { Channel } from '../../protocol/channel.ts';
import { usePresharedKeys } from '../lifecycle/steps.ts';
import type { Services } from '../services.ts';
import { hasPostQuantumKey, type Tunnel } from '../state/tunnel.ts';
import type { Side } from './key-proof.ts';
import { answerKem, type Binding, offerKem } from './post-quantum.ts';

/** Gives WireGuard the first key, and keeps the second in case the peer has that one. */
type UseKeys = (preshared: Key, other?: Key) => Promise<void>;

/** A key that a hook or another program has given WireGuard is left alone. */
export async function mayRenewKey({ devices }: Services, tunnel: Tunnel): Promise<boolean> {
  return hasPostQuantumKey(tunnel, await devices.read(tunnel));
}

export async function renewKey(
  services: Services,
  tunnel: Tunnel,
  { channel, secret, leads, report }: Side,
): Promise<void> {
  const { keys } = tunnel;
  const binding: Binding = {
    tunnelId: tunnel.id,
    pair: channel.pair,
    ownPublicKey: publicKeyOf(keys.private),
    peerPublicKey: keys.peerPublic,
    classicalKey: keys.classical ?? keys.preshared,
  };
  // An earlier renewal may have been cut short, so the hosts first name the keys that they hold.
  const held = new Map(
    [keys.preshared, ...(keys.other ? [keys.other] : [])].map((key) => [
      authenticate(secret, key).toString('base64'),
      key,
    ]),
  );
  const useKeys: UseKeys = (...both) => usePresharedKeys(services, tunnel, ...both);
  await (leads ? lead : follow)(useKeys, channel, binding, held);
  report.step(`${tunnel.interface} has a new post-quantum key`);
}

async function lead(
  useKeys: UseKeys,
  channel: Channel,
  binding: Binding,
  held: ReadonlyMap<string, Key>,
): Promise<void> {
  const offer = offerKem();
  channel.send({ type: 'renew', kem: offer.publicKey, held: [...held.keys()] });
  const { kem, common } = await channel.expect('renewed');
  const next = offer.finish(kem, binding, channel);
  const old = held.get(common);
  if (!old) throw channel.violation('it named a key that was not offered');
  await useKeys(next, old);
  channel.send({ type: 'commit' });
  await channel.expect('done');
  await useKeys(next);
}

async function follow(
  useKeys: UseKeys,
  channel: Channel,
  binding: Binding,
  held: ReadonlyMap<string, Key>,
): Promise<void> {
  const request = await channel.expect('renew');
  const [common, old] = [...held].find(([name]) => request.held.includes(name)) ?? [];
  if (!common || !old) throw channel.violation("it holds none of the tunnel's preshared keys");
  const { key: next, reply } = answerKem(request.kem, binding, channel);
  await useKeys(old, next);
  channel.send({ type: 'renewed', kem: reply, common });
  await channel.expect('commit');
  await useKeys(next, old);
  await useKeys(next);
  channel.send({ type: 'done' });
}
