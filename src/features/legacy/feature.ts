// Tunnels with peers that run the Python original, over its own protocol on its own port.

import type { WebSocket } from 'ws';
import { within } from '../../common/async.ts';
import { CALLS } from '../../common/durations.ts';
import { messageOf, WirescaleError } from '../../common/errors.ts';
import { DAEMON_INI } from '../../common/paths.ts';
import { type Log, logFailure, newRequestId, type Reporter, reportTo } from '../../common/report.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { findPeer } from '../../tailnet/tailnet.ts';
import type { OriginalProtocol } from '../../tunnel/manager.ts';
import { requireConsent } from '../../tunnel/negotiate/consent.ts';
import type { PendingTunnel, TunnelRequest } from '../../tunnel/negotiate/pending.ts';
import { notPostQuantum } from '../../tunnel/negotiate/post-quantum.ts';
import { checkRemoteInterface } from '../../tunnel/negotiate/requests.ts';
import type { Upgrades } from '../../tunnel/negotiate/upgrades.ts';
import type { Services } from '../../tunnel/services.ts';
import { isTransparent, type Tunnel } from '../../tunnel/state/tunnel.ts';
import type { LegacyOf } from './messages.ts';
import { answerRecovery, recoverWithOriginal } from './recover.ts';
import { inSession, runsOriginal, type Session } from './session.ts';
import { acceptFromOriginal, offerToOriginal } from './upgrade.ts';

/** `isSwitchedOn` is `legacy` in daemon.ini. Without it, such a peer is only recognised, so that the error can say so. */
export function originalProtocol(services: Services, isSwitchedOn: boolean): OriginalProtocol {
  return {
    async offer(request, pending, offer, operation) {
      if (isTransparent(request) || !(await runsOriginal(request.pair, services.log))) return undefined;
      await checkLegacyAllowed(services, request, isSwitchedOn);
      return offerToOriginal(services, request.pair, pending, offer, operation);
    },
    repair: async (tunnel, operation) =>
      recoverWithOriginal(services, await findPeer(services.tailnet, tunnel.peer), tunnel, operation),
  };
}

/** Serves a call on the original's port, which is open only with `legacy` in daemon.ini. */
export async function answerOriginal(
  services: Services,
  upgrades: Upgrades,
  socket: WebSocket,
  pair: Pair,
): Promise<void> {
  let log: Log | undefined;
  await inSession(socket, pair, services.tasks.signal, services.log, async (session) => {
    const opening = await within(CALLS.openingMs, session.expect('token'));
    if (!opening) return;
    log = services.log.child({ request: /[0-9a-f]{6}$/.exec(opening.token)?.[0] ?? newRequestId() });
    await session.expect('hello');
    session.send({ code: 'ack' });
    const message = await session.expect('upgrade', 'recover');
    log.info(`${pair.peer.name}, which runs the Python original, asks to ${message.code}`);
    if (message.code === 'upgrade') await answerUpgrade(services, upgrades, session, message, reportTo(log));
    else await answerRecovery(services, session, message, reportTo(log));
  }).catch((error: unknown) => (log ? logFailure(log, error) : services.log.debug(messageOf(error))));
}

async function answerUpgrade(
  services: Services,
  upgrades: Upgrades,
  session: Session,
  message: LegacyOf<'upgrade'>,
  report: Reporter,
): Promise<void> {
  const { pair, signal } = session;
  const request = await requireConsent(services, pair, { origin: 'peer', overrides: {}, kind: 'configured' }, report);
  await checkLegacyAllowed(services, request, true);
  function build(pending: PendingTunnel): Promise<Tunnel> {
    checkRemoteInterface(pending.interface, message.expected_interface, pair.self);
    return acceptFromOriginal(services, session, pending, message, report);
  }
  // The original would not offer an interface name that its end of an earlier tunnel still had.
  const isStale = ({ legacy, remoteInterface }: Tunnel): boolean =>
    legacy !== null && remoteInterface === message.interface;
  report.step(`${(await upgrades.accept(request, { isStale, build }, { report, signal })).interface} is up`);
}

/** Throws unless root lets this peer use the original's protocol, in which any user of its host could speak for it. */
async function checkLegacyAllowed(
  { settings, pins }: Services,
  { pair, settingsFor }: TunnelRequest,
  isSwitchedOn: boolean,
): Promise<void> {
  const { self, peer } = pair;
  if (settings()['post-quantum'] === 'require') throw notPostQuantum(pair, 'runs the Python original');
  if (!isSwitchedOn) {
    throw new WirescaleError('peer-is-legacy', `${peer.name} runs the Python original.`, {
      hint: `Install this version there, or set "legacy = true" in ${DAEMON_INI} here and restart the daemon.`,
    });
  }
  if (settingsFor(0).legacy || !(await pins.hasSpokenOwnProtocol(peer))) return;
  throw shareableError(
    'not-trusted',
    `${peer.name} has spoken the new protocol before, and now speaks the Python original's.`,
    `If it was downgraded on purpose, set "legacy = true" under [Wirescale] in ${self.name}'s file for it.`,
  );
}
