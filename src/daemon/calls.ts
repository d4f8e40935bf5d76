import { type Log, reportTo } from '../common/report.ts';
import { converse } from '../protocol/channel.ts';
import { OPENING_TIMEOUT_MS } from '../protocol/limits.ts';
import type { Wire } from '../protocol/wire.ts';
import type { Pair } from '../tailnet/identity.ts';
import type { Downs } from '../tunnel/downs.ts';
import type { Upgrades } from '../tunnel/upgrades.ts';
import { logFailure } from './logger.ts';

interface Dependencies {
  readonly upgrades: Upgrades;
  readonly downs: Downs;
  readonly log: Log;
}

/** Serves one call from a peer. Its first message says what it is about. */
export async function answerCall(
  { upgrades, downs, log: daemonLog }: Dependencies,
  wire: Wire,
  pair: Pair,
  signal: AbortSignal,
): Promise<void> {
  let log: Log | undefined;
  try {
    await converse(wire, pair, signal, async (channel) => {
      const opening = await channel.expectWithin(OPENING_TIMEOUT_MS, 'offer', 'down');
      log = daemonLog.child({ request: opening.request });
      if (opening.type === 'down') {
        log.info(`${pair.peer.name} takes a tunnel down`);
        return downs.answer(channel, opening, reportTo(log));
      }
      log.info(`${pair.peer.name} asks for a tunnel`);
      return upgrades.answer(channel, opening, reportTo(log));
    });
  } catch (error) {
    logFailure(log ?? daemonLog, error);
  }
}
