import { CALLS, TAILSCALE_GOES_DIRECT } from '../../common/durations.ts';
import type { WirescaleError } from '../../common/errors.ts';
import type { Reporter } from '../../common/report.ts';
import type { Channel } from '../../protocol/channel.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Path } from '../../traversal/path.ts';
import type { Takeovers } from '../../traversal/takeover.ts';

/** After a failed punch: builds on a takeover if both hosts agree to one, and otherwise throws that failure. */
export async function takeOverInstead<T>(
  takeovers: Takeovers,
  channel: Channel,
  failure: WirescaleError,
  report: Reporter,
  build: (path: Path) => Promise<T>,
): Promise<T> {
  const { signal, pair } = channel;
  const { self, peer } = pair;
  const isAllowed = takeovers.isAllowed && (await takeovers.isPossible(peer));
  const patienceMs = isAllowed ? TAILSCALE_GOES_DIRECT.forDecisionMs : TAILSCALE_GOES_DIRECT.forAdviceMs;
  const isDirect = (await takeovers.find(peer, patienceMs, signal)) !== undefined;
  channel.send({ type: 'last-resort', isAllowed, isDirect });
  const theirs = await channel.expect('last-resort');
  if (!isDirect || !theirs.isDirect) throw failure;
  if (!isAllowed || !theirs.isAllowed) {
    const advice =
      'Tailscale has a direct path, which "takeover = true" in daemon.ini on both hosts would use, at the price of restarting tailscaled.';
    throw shareableError(failure.code, failure.message, `${advice} Or: ${failure.hint}`);
  }

  // Every host joins queues in the order of node IDs, so that three cannot wait for each other in a circle.
  const goesFirst = self.id < peer.id;
  if (!goesFirst) await channel.expectWithin(CALLS.conversationMs, 'my-turn');
  return takeovers.oneAtATime(report, signal, async () => {
    channel.send({ type: 'my-turn' });
    if (goesFirst) await channel.expectWithin(CALLS.conversationMs, 'my-turn');
    // A takeover ahead of ours has moved tailscaled to another port.
    const found = await takeovers.find(peer, TAILSCALE_GOES_DIRECT.afterRestartMs, signal);
    if (!found) throw failure;
    async function agree(): Promise<void> {
      channel.send({ type: 'go' });
      await channel.expectWithin(CALLS.conversationMs, 'go');
    }
    const built = await build(takeovers.pathOver(found, peer, report, agree));
    takeovers.noteSuccess(peer);
    return built;
  });
}
