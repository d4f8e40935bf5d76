// Both sides of ending a tunnel that is not a lasting one. Root on either host may since have asked to keep it.

import { type Operation, orLog } from '../../common/report.ts';
import { hasCapability } from '../../protocol/capabilities.ts';
import { type Channel, converse } from '../../protocol/channel.ts';
import type { Services } from '../services.ts';
import { isEstablished } from '../state/states.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { takeDown } from './down.ts';

/** Resolves to false if the tunnel stays. With `isSlower`, the peer should not make another either. */
export async function releaseTunnel(
  services: Services,
  tunnel: Tunnel,
  { reason, isSlower = false }: { readonly reason: string; readonly isSlower?: boolean },
  operation: Operation,
): Promise<boolean> {
  const { id, signal } = operation;
  const isWanted = (): boolean => tunnel.lifespan === 'lasting';
  async function ask(): Promise<'willing' | 'kept'> {
    // A peer without this message cannot tell such a tunnel from any other, so there is nothing to ask it.
    if (!hasCapability(tunnel.theirs, 'release')) return 'willing';
    const { wire, pair } = await services.connector.connect(tunnel.peer, signal);
    return converse(wire, pair, signal, async (channel) => {
      channel.send({ type: 'release', request: id, tunnel: tunnel.id, isSlower, reason });
      return (await channel.expect('willing', 'kept')).type;
    });
  }

  if (isWanted()) return false;
  const answer = await ask().catch(orLog(services.log, `ask ${tunnel.peer.name} to release ${tunnel.interface}`));
  signal.throwIfAborted();
  if (answer === 'kept' || isWanted()) return false;
  // A peer that has not agreed may make the tunnel again.
  if (isEstablished(tunnel))
    await takeDown(services, tunnel, { kind: answer ? 'final' : 'lost', reason }, operation, reason);
  return true;
}

/** Gives the tunnel that this host has agreed to release, if any. */
export function answerRelease({ registry }: Services, channel: Channel, tunnelId: string): Tunnel | undefined {
  const tunnel = registry.withPeer(channel.pair.peer.id).find(({ id }) => id === tunnelId);
  const isKept = tunnel?.lifespan === 'lasting';
  channel.send({ type: isKept ? 'kept' : 'willing' });
  return isKept ? undefined : tunnel;
}
