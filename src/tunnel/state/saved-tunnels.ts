import { createChangeEmitter } from '../../common/async.ts';
import { ENDED_SHOWN_MS } from '../../common/durations.ts';
import type { Store } from '../../common/store.ts';
import {
  AFTER_RESTART,
  type SavedRecord,
  type SavedTunnel,
  savedFromRecord,
  savedToRecord,
  savedTunnelFields,
} from './records.ts';
import { isLive, isTakenDown, type LiveState, type SavedEvent, type SavedState, step } from './states.ts';
import type { Tunnel } from './tunnel.ts';

const KEPT_FOR_STATUS = 50;
const CLOSING: LiveState = { name: 'closing', hasRoutes: false, wasEstablished: false };

/** What this host remembers of tunnels that have gone, and of persistent ones in case they do. */
export interface SavedTunnels {
  all(): SavedTunnel[];
  get(tunnelId: string): SavedTunnel | undefined;
  /** The tunnel is up, and replaces any earlier one with its name and peer. */
  noteUp(tunnel: Tunnel): Promise<void>;
  /** Sets the state that follows `closing`. It takes effect at once, even if saving then fails. */
  dispatch(tunnel: Tunnel | SavedTunnel, event: SavedEvent): Promise<void>;
  onChange(listener: () => void): void;
}

/** What must outlive a reboot goes to the first store, and the rest to the second. */
export async function openSavedTunnels(
  durable: Store<SavedRecord>,
  volatile: Store<SavedRecord>,
): Promise<SavedTunnels> {
  const records = [...(await durable.load()), ...(await volatile.load())];
  const byId = new Map(records.map((record) => [record.id, savedFromRecord(record)]));
  const { emit, onChange } = createChangeEmitter();
  const all = (): SavedTunnel[] => [...byId.values()];

  async function put(tunnel: Tunnel | SavedTunnel, state: SavedState): Promise<void> {
    // Parsing drops the other fields, above all the keys.
    const saved = { ...savedTunnelFields.parse(tunnel), state };
    byId.set(saved.id, saved);
    emit();
    const [home, other] = mustOutliveReboot(saved) ? [durable, volatile] : [volatile, durable];
    // Both are queued at once, so that a later change cannot come between them.
    await Promise.all([home.save(saved.id, savedToRecord(saved)), other.remove(saved.id)]);
  }

  async function discard(stale: readonly SavedTunnel[]): Promise<void> {
    for (const { id } of stale) byId.delete(id);
    if (stale.length > 0) emit();
    await Promise.all(stale.flatMap(({ id }) => [durable.remove(id), volatile.remove(id)]));
  }

  return {
    all,
    get: (tunnelId) => byId.get(tunnelId),
    async noteUp(tunnel) {
      if (isTakenDown(byId.get(tunnel.id))) return;
      const isReplaced = (saved: SavedTunnel): boolean =>
        saved.id === tunnel.id
          ? !tunnel.persistent
          : saved.interface === tunnel.interface &&
            saved.peer.id === tunnel.peer.id &&
            saved.state.name !== 'notifying';
      await Promise.all([discard(all().filter(isReplaced)), tunnel.persistent && put(tunnel, AFTER_RESTART)]);
    },
    async dispatch(tunnel, event) {
      const before = byId.get(tunnel.id)?.state ?? CLOSING;
      const state = step(before, event, Date.now());
      if (state !== before && !isLive(state)) await Promise.all([put(tunnel, state), discard(oldHistory(all()))]);
    },
    onChange,
  };
}

/** Whether this host tries to make the tunnel again whenever it has no link. */
export function isRecreating({ state }: SavedTunnel): boolean {
  return state.name === 'recreating';
}

function mustOutliveReboot(saved: SavedTunnel): boolean {
  return saved.state.name === 'notifying' || (saved.persistent && isRecreating(saved));
}

function oldHistory(all: readonly SavedTunnel[]): SavedTunnel[] {
  const endedAt = ({ state }: SavedTunnel): number => state.endedAt ?? 0;
  return all
    .filter(({ state }) => state.name === 'abandoned' || state.name === 'removed')
    .sort((a, b) => endedAt(b) - endedAt(a))
    .filter((saved, index) => index >= KEPT_FOR_STATUS || Date.now() - endedAt(saved) > ENDED_SHOWN_MS);
}
