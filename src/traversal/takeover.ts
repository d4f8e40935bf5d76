// The last resort: WireGuard takes tailscaled's UDP port, and with it the path that Tailscale has found.

import { type Endpoint, familyOf } from '../common/address.ts';
import { createLocks, now, pollUntil, sleep } from '../common/async.ts';
import { TAKEOVER } from '../common/durations.ts';
import { type Log, orLog, type Reporter } from '../common/report.ts';
import type { HostQueries } from '../host/queries.ts';
import { canRestartTailscaled, withoutTailscaled } from '../host/tailscaled.ts';
import { OUTER_MARK } from '../routing/numbers.ts';
import type { Peer } from '../tailnet/identity.ts';
import type { LocalApi } from '../tailnet/local-api.ts';
import { isProbeable } from './candidates.ts';
import type { Path } from './path.ts';

/** Tailscale's direct path to a peer. */
export interface TailscalePath {
  readonly port: number;
  readonly endpoint: Endpoint;
  readonly mtu: number;
  /** True if the address at which the peer sees us is on none of our interfaces. */
  isBehindNat(seenAs: string): boolean;
}

export interface Takeovers {
  /** Root has allowed it in daemon.ini. */
  readonly isAllowed: boolean;
  isPossible(peer: Peer): Promise<boolean>;
  /** Undefined if Tailscale's path is still relayed after `patienceMs`. */
  find(peer: Peer, patienceMs: number, signal: AbortSignal): Promise<TailscalePath | undefined>;
  /** Runs the task when no other takeover is under way. */
  oneAtATime<T>(report: Reporter, signal: AbortSignal, task: () => Promise<T>): Promise<T>;
  /** Handing this path over calls `agree`, which is the last exchange with the peer, and then restarts tailscaled. */
  pathOver(found: TailscalePath, peer: Peer, report: Reporter, agree: () => Promise<void>): Path;
  noteSuccess(peer: Peer): void;
}

export function createTakeovers(
  api: LocalApi,
  queries: HostQueries,
  isAllowed: boolean,
  log: Log,
  systemd = { canRestartTailscaled, withoutTailscaled },
): Takeovers {
  const locks = createLocks();
  const restsUntil = new Map<string, number>();
  let queued = 0;

  async function findOnce({ addresses: [address = ''] }: Peer): Promise<TailscalePath | undefined> {
    const endpoint = await api.directEndpoint(address, TAKEOVER.ping.timeoutMs);
    if (!endpoint || !isProbeable(endpoint.address)) return undefined;
    const [status, local] = await Promise.all([api.status({ peers: false }), queries.localAddresses()]);
    const isOurs = (own: string): boolean => local.some((each) => each.address === own);
    const port = status.self?.endpoints.find(
      (own) => isOurs(own.address) && familyOf(own.address) === familyOf(endpoint.address),
    )?.port;
    if (!port) return undefined;
    const { mtu } = await queries.wayOut({ to: endpoint.address, sourcePort: port, mark: OUTER_MARK });
    return { port, endpoint, mtu, isBehindNat: (seenAs) => !isOurs(seenAs) };
  }

  return {
    isAllowed,
    isPossible: async ({ id }) => now() >= (restsUntil.get(id) ?? 0) && systemd.canRestartTailscaled(),
    async find(peer, patienceMs, signal) {
      let found: TailscalePath | undefined;
      async function look(): Promise<boolean> {
        found = await findOnce(peer).catch(orLog(log, `read Tailscale's path to ${peer.name}`));
        if (!found && patienceMs > 0) await sleep(TAKEOVER.ping.pauseMs, signal);
        return found !== undefined;
      }
      await pollUntil(look, patienceMs, signal);
      return found;
    },
    async oneAtATime(report, signal, task) {
      if (queued++ > 0) report.step(`Waiting to take over tailscaled's port: number ${queued - 1} in the queue`);
      try {
        return await locks.hold('tailscaled', task, signal);
      } finally {
        queued--;
      }
    },
    pathOver: ({ isBehindNat: _, ...found }, peer, report, agree) => ({
      ...found,
      kind: 'takeover',
      isFixed: true,
      isMapped: false,
      release: async () => undefined,
      async handOver(bind) {
        report.warn(`Taking over UDP port ${found.port}: tailscaled restarts, and the tailnet is cut for some seconds`);
        await agree();
        restsUntil.set(peer.id, now() + TAKEOVER.restAfterFailureMs);
        await sleep(TAKEOVER.flushMs);
        await systemd.withoutTailscaled(bind, log);
      },
    }),
    noteSuccess: ({ id }) => void restsUntil.delete(id),
  };
}
