import type { Key } from '../common/keys.ts';
import type { Reporter } from '../common/report.ts';
import { type Network, punch } from '../traversal/punch.ts';
import type { Draft } from '../tunnel/drafts.ts';
import type { Lifecycle } from '../tunnel/lifecycle.ts';
import { newTunnel, type Tunnel } from '../tunnel/tunnel.ts';
import type { Channel } from './channel.ts';
import { CONVERSATION_TIMEOUT_MS } from './limits.ts';
import type { Terms } from './messages.ts';
import { presharedKeyFor } from './terms.ts';

/** What both sides know once offer and answer have been accepted. */
export interface Agreement {
  readonly tunnelId: string;
  readonly secret: Key;
  readonly role: Tunnel['role'];
  readonly draft: Draft;
  readonly theirs: Terms;
}

export interface Builders {
  readonly network: Network;
  readonly lifecycle: Lifecycle;
}

/** Takes both hosts, in step, from an agreement to a working tunnel, or leaves this one as it was. */
export async function establish(
  { network, lifecycle }: Builders,
  channel: Channel,
  { tunnelId, secret, role, draft, theirs }: Agreement,
  report: Reporter,
): Promise<Tunnel> {
  const { signal, pair } = channel;
  const leads = role === 'asker';
  const { ListenPort: fixedPort, Endpoint: fixedEndpoint } = draft.settings;

  const path = await punch(network, { channel, secret, leads, fixedPort, fixedEndpoint, report });
  const tunnel = newTunnel({
    id: tunnelId,
    role,
    peer: pair.peer,
    draft,
    theirs,
    path,
    presharedKey: presharedKeyFor(draft.settings, secret),
  });
  try {
    await lifecycle.link(tunnel, path, report, signal);
    // WireGuard sends one handshake per 5 s. To have none go early or cross, one side starts it,
    // once the other listens, and there are no routes yet that could tempt traffic into starting another.
    channel.send({ type: 'listening' });
    await channel.expectWithin(CONVERSATION_TIMEOUT_MS, 'listening');
    await lifecycle.shakeHands(tunnel, leads, report, signal);

    await lifecycle.route(tunnel);
    // A PostUp hook may count on reaching the other end.
    channel.send({ type: 'routed' });
    await channel.expect('routed');
    await lifecycle.postUp(tunnel, report, signal);

    // The answerer finishes first and holds its end ready to undo, so the asker's success speaks for both.
    if (leads) await channel.expectWithin(CONVERSATION_TIMEOUT_MS, 'done');
    await lifecycle.complete(tunnel, pair.peer);
    if (leads) signal.throwIfAborted();
    channel.send({ type: leads ? 'commit' : 'done' });
    if (leads) return tunnel;
    await channel.expectWithin(CONVERSATION_TIMEOUT_MS, 'commit');
    await lifecycle.confirm(tunnel);
    return tunnel;
  } catch (error) {
    channel.fail(error);
    await path.release();
    await lifecycle.remove(tunnel, report);
    await network.tidy();
    throw error;
  }
}
