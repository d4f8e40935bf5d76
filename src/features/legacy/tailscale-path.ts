import { TAILSCALE_GOES_DIRECT } from '../../common/durations.ts';
import type { Reporter } from '../../common/report.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { TailscalePath, Takeovers } from '../../traversal/takeover.ts';
import type { Session } from './session.ts';

/** Every exchange with the original ends in a takeover. This waits for earlier ones, and for Tailscale to go direct. */
export function withTailscalePath<T>(
  takeovers: Takeovers,
  { pair, signal }: Session,
  report: Reporter,
  use: (found: TailscalePath) => Promise<T>,
): Promise<T> {
  const { self, peer } = pair;
  return takeovers.oneAtATime(report, signal, async () => {
    if (!(await takeovers.isPossible(peer))) {
      throw shareableError(
        'busy',
        `${self.name} cannot restart tailscaled now, which a tunnel to the Python original takes.`,
        'That needs tailscaled.service under systemd, and two minutes since the last attempt that failed.',
      );
    }
    const found = await takeovers.find(peer, TAILSCALE_GOES_DIRECT.afterRestartMs, signal);
    if (!found) {
      throw shareableError(
        'no-direct-path',
        `Tailscale has no direct path between ${self.name} and ${peer.name}.`,
        `The Python original needs one. This version of wirescale on ${peer.name} too might find a path of its own.`,
      );
    }
    const result = await use(found);
    takeovers.noteSuccess(peer);
    return result;
  });
}

export function observedEndpoint({ endpoint }: TailscalePath): { public_ip: string; exposed_port: number } {
  return { public_ip: endpoint.address, exposed_port: endpoint.port };
}
