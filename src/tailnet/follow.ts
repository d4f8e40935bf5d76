import { coalesce, sleep } from '../common/async.ts';
import { LOCAL_API } from '../common/durations.ts';
import { toWirescaleError } from '../common/errors.ts';
import { type Log, orLog } from '../common/report.ts';
import { type Peer, usableSelf } from './identity.ts';
import type { LocalApi } from './local-api.ts';
import type { Tailnet } from './tailnet.ts';

interface Listeners {
  readonly onUsable: (self: Peer) => Promise<void>;
  /** Anything may have changed. Our own node is undefined while tailscaled is not usable. */
  readonly onChange: (self: Peer | undefined) => void;
}

/**
 * Reports our own node whenever it may have changed, through any number of tailscaled's restarts.
 * Resolves after the first reading, whatever that showed, and goes on until the signal aborts.
 */
export async function followTailscaled(
  { api, tailnet }: { api: LocalApi; tailnet: Tailnet },
  { onUsable, onChange }: Listeners,
  log: Log,
  signal: AbortSignal,
): Promise<void> {
  const logError = orLog(log, 'watch tailscaled');
  let lastComplaint = '';
  const refresh = coalesce(async () => {
    let self: Peer | undefined;
    try {
      self = usableSelf(await tailnet.status());
      if (signal.aborted) return;
      if (lastComplaint) log.info('Tailscale is up');
      lastComplaint = '';
      await onUsable(self);
    } catch (error) {
      const { message } = toWirescaleError(error);
      if (message !== lastComplaint) log.warn(`${message} Waiting for that to change.`);
      lastComplaint = message;
    }
    onChange(self);
  });
  // On a busy tailnet, tailscaled sends its notifications in bursts.
  const refreshSoon = coalesce(() => refresh().then(() => sleep(LOCAL_API.betweenRefreshesMs)));

  async function keepWatching(): Promise<void> {
    while (!signal.aborted) {
      // While tailscaled is away this fails twice a second, and `refresh` has said why already.
      await api.watch(() => void refreshSoon(), signal).catch((error: unknown) => lastComplaint || logError(error));
      await sleep(LOCAL_API.reconnectMs);
      await refresh();
    }
  }

  await refresh();
  void keepWatching();
}
