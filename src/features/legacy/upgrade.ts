// Making a tunnel with the Python original, from either side.

import { deriveKey, randomKey } from '../../common/keys.ts';
import { type Operation, type Reporter, randomHex } from '../../common/report.ts';
import type { TunnelParameters } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { buildAlone } from '../../tunnel/negotiate/establish.ts';
import { checkParameters, parametersOf } from '../../tunnel/negotiate/parameters.ts';
import { newTunnel, type PendingTunnel } from '../../tunnel/negotiate/pending.ts';
import type { Offer } from '../../tunnel/negotiate/upgrades.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import type { LegacyOf } from './messages.ts';
import { callOriginal, type Session } from './session.ts';
import { observedEndpoint, withTailscalePath } from './tailscale-path.ts';

const KEEPALIVE_SECONDS = 10;

type TheirEnd = LegacyOf<'upgrade' | 'upgrade_response'>;

export function offerToOriginal(
  services: Services,
  pair: Pair,
  pending: PendingTunnel,
  { tunnelId, expectInterface }: Offer,
  operation: Operation,
): Promise<Tunnel> {
  const { takeovers } = services;
  const { report } = operation;
  const { PresharedKey, PublicKey } = pending.settings;
  const presharedKey = PresharedKey ?? randomKey();
  return callOriginal(pair, operation, services.log, (session) =>
    withTailscalePath(takeovers, session, report, async (found) => {
      const psk = { has_psk: PresharedKey !== null, psk: PresharedKey ? null : presharedKey };
      session.send({
        code: 'upgrade',
        ...ourEnd(pending),
        ...observedEndpoint(found),
        ...psk,
        port: found.port,
        expected_interface: expectInterface,
        remote_pubkey: PublicKey,
      });
      const reply = await session.expect('upgrade_response');
      const theirs = checkedParameters(reply, PresharedKey !== null, pending, pair);
      const path = takeovers.pathOver(found, pair.peer, report, () =>
        session.sayGo(reply.nat && found.isBehindNat(reply.public_ip)),
      );
      const { peer } = pair;
      const tunnel = newTunnel(pending, {
        id: tunnelId,
        role: 'initiator',
        peer,
        theirs,
        path,
        presharedKey,
        legacy: { remotePort: reply.port },
      });
      return buildAlone(services, tunnel, path, peer, { report, signal: session.signal });
    }),
  );
}

export function acceptFromOriginal(
  services: Services,
  session: Session,
  pending: PendingTunnel,
  request: LegacyOf<'upgrade'>,
  report: Reporter,
): Promise<Tunnel> {
  const { takeovers } = services;
  const { pair } = session;
  const theirs = checkedParameters(request, request.has_psk, pending, pair);
  const presharedKey = pending.settings.PresharedKey ?? request.psk ?? randomKey();
  if (request.remote_pubkey && request.remote_pubkey !== ourEnd(pending).pubkey) {
    throw shareableError(
      'key-mismatch',
      `The PublicKey in ${pair.peer.name}'s file is not the key that ${pair.self.name} uses.`,
      `Put the matching PrivateKey in ${pair.self.name}'s file, or correct or remove the PublicKey on ${pair.peer.name}.`,
    );
  }
  return withTailscalePath(takeovers, session, report, (found) => {
    // The original stops its tailscaled as soon as it has our answer, so that waits until our PreUp hooks have run.
    const path = takeovers.pathOver(found, pair.peer, report, () => {
      const facts = {
        port: found.port,
        nat: found.isBehindNat(request.public_ip),
        start_time: new Date().getSeconds(),
      };
      session.send({ code: 'upgrade_response', ...ourEnd(pending), ...observedEndpoint(found), ...facts });
      return session.awaitGo();
    });
    const { peer } = pair;
    const tunnel = newTunnel(pending, {
      id: randomHex(16),
      role: 'responder',
      peer,
      theirs,
      path,
      presharedKey,
      legacy: { remotePort: request.port },
    });
    return buildAlone(services, tunnel, path, peer, { report, signal: session.signal });
  });
}

function ourEnd(pending: PendingTunnel): Pick<TheirEnd, 'addresses' | 'interface' | 'pubkey'> {
  const { addresses, publicKey } = parametersOf(pending, randomKey());
  return { addresses, interface: pending.interface, pubkey: publicKey };
}

/** The original says only whether it has a PresharedKey, so one that it has is taken to be ours. */
function checkedParameters(end: TheirEnd, hasPsk: boolean, pending: PendingTunnel, pair: Pair): TunnelParameters {
  const secret = randomKey();
  const pskProof = hasPsk ? (parametersOf(pending, secret).pskProof ?? deriveKey(secret, 'some other key')) : null;
  // The original does not say whether it forwards, so it is taken to, as its users expect.
  const unsaid = { keepalive: KEEPALIVE_SECONDS, persist: false, forwards: true, masquerades: true };
  const terms = { interface: end.interface, addresses: end.addresses, publicKey: end.pubkey, pskProof, ...unsaid };
  checkParameters(terms, pending, secret, pair);
  return terms;
}
