// Recovering a tunnel with the Python original, from either side: both take over their tailscaled's present port.

import { HANDSHAKE } from '../../common/durations.ts';
import type { Operation, Reporter } from '../../common/report.ts';
import { violationBy } from '../../protocol/channel.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Pair } from '../../tailnet/identity.ts';
import type { Path } from '../../traversal/path.ts';
import type { Devices } from '../../tunnel/device/devices.ts';
import { forceHandshake } from '../../tunnel/lifecycle/after-hooks.ts';
import { moveTunnel, noHandshake } from '../../tunnel/lifecycle/steps.ts';
import { noSuchTunnel } from '../../tunnel/lifecycle/teardown.ts';
import type { Services } from '../../tunnel/services.ts';
import { isEstablished } from '../../tunnel/state/states.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import { type LegacyOf, recoverResponseSchema, recoverSchema } from './messages.ts';
import { seal, unseal } from './seal.ts';
import { callOriginal, type Session } from './session.ts';
import { observedEndpoint, withTailscalePath } from './tailscale-path.ts';

/** Both hosts must name about the same last handshake. That is the protocol's only guard against a replayed request. */
const HANDSHAKE_TOLERANCE_SECONDS = 10;

export function recoverWithOriginal(
  services: Services,
  pair: Pair,
  tunnel: Tunnel,
  operation: Operation,
): Promise<void> {
  const { takeovers, devices } = services;
  const { report } = operation;
  return callOriginal(pair, operation, services.log, (session) =>
    withTailscalePath(takeovers, session, report, async (found) => {
      const latest_handshake = await handshakeSecond(devices, tunnel);
      const content = {
        ...observedEndpoint(found),
        latest_handshake,
        port: tunnel.legacy?.remotePort,
        remote_interface: tunnel.interface,
        remote_port: found.port,
      };
      session.send({ code: 'recover', interface: tunnel.remoteInterface, ...seal(tunnel.keys, content) });
      const reply = unseal(tunnel.keys, await session.expect('recover_response'), recoverResponseSchema);
      if (!reply) throw violationBy(pair, "its answer was not sealed with the tunnel's keys");
      const path = takeovers.pathOver(found, pair.peer, report, () =>
        session.sayGo(reply.nat && found.isBehindNat(reply.public_ip)),
      );
      await move(services, tunnel, path, reply.remote_port);
    }),
  );
}

export async function answerRecovery(
  services: Services,
  session: Session,
  message: LegacyOf<'recover'>,
  report: Reporter,
): Promise<void> {
  const { takeovers, devices, registry, controllers } = services;
  const { pair } = session;
  const tunnel = registry.withPeer(pair.peer.id).find((each) => each.interface === message.interface);
  if (!tunnel?.legacy || !isEstablished(tunnel)) throw noSuchTunnel(pair);
  const request = unseal(tunnel.keys, message, recoverSchema);
  if (!request) throw violationBy(pair, "its request was not sealed with the tunnel's keys");
  await withTailscalePath(takeovers, session, report, async (found) => {
    if (Math.abs(request.latest_handshake - (await handshakeSecond(devices, tunnel))) > HANDSHAKE_TOLERANCE_SECONDS) {
      throw shareableError(
        'already-recovered',
        `${tunnel.interface} on ${pair.self.name} has had another handshake.`,
        'There is nothing to do, unless the clocks of the two hosts differ.',
      );
    }
    const content = {
      ...observedEndpoint(found),
      nat: found.isBehindNat(request.public_ip),
      remote_port: found.port,
      start_time: new Date().getSeconds(),
    };
    session.send({ code: 'recover_response', ...seal(tunnel.keys, content) });
    await session.awaitGo();
    await move(
      services,
      tunnel,
      takeovers.pathOver(found, pair.peer, report, async () => undefined),
      request.remote_port,
    );
  });
  controllers.tell(tunnel, { type: 'path-checked', works: true });
  report.step(`${tunnel.interface} has a new path`);
}

async function move(services: Services, tunnel: Tunnel, path: Path, remotePort: number): Promise<void> {
  const { devices, stats, registry, tasks } = services;
  await moveTunnel(services, tunnel, path);
  // The original counts a recovery as failed unless a new handshake follows.
  if (!(await forceHandshake(devices, tunnel, tasks.signal, HANDSHAKE.takeoverTimeoutMs))) throw noHandshake(tunnel);
  await registry.update(tunnel, { legacy: { remotePort } });
  stats.recoveries++;
}

async function handshakeSecond(devices: Devices, tunnel: Tunnel): Promise<number> {
  return Math.floor(((await devices.read(tunnel))?.lastHandshake ?? 0) / 1000);
}
