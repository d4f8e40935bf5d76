// Every state that a tunnel can be in on one host, and the one function that changes it.
// docs/architecture.md has the diagram, which a test compares with `step`. Times here are Unix time in milliseconds.

/** The states of a tunnel that has a link on this host. */
export type LiveState =
  /** The link is being made, and waits for WireGuard's first handshake. */
  | { readonly name: 'connecting' }
  /** The handshake is done. Addresses, routes, DNS and PostUp hooks follow. */
  | { readonly name: 'configuring' }
  /** The responder's end is complete, but is undone unless the initiator commits. */
  | { readonly name: 'unconfirmed' }
  /** Both ends are complete. From here on, the tunnel's controller says whether it carries traffic. */
  | { readonly name: 'established' }
  /** The Down hooks run, and the link is removed. */
  | { readonly name: 'closing'; readonly hasRoutes: boolean; readonly wasEstablished: boolean };

interface End {
  readonly reason: string;
  /** Null if this host restarted while the tunnel was up. */
  readonly endedAt: number | null;
}

/** The states of a tunnel whose link is gone. */
export type SavedState =
  /** This host tries to make it again. `triesLeft` is null for no limit. */
  | (End & { readonly name: 'recreating'; readonly triesLeft: number | null })
  /** This host has stopped trying, but would let the peer make it again. */
  | (End & { readonly name: 'abandoned' })
  /** It was taken down on purpose, and the peer has yet to be told. */
  | (End & { readonly name: 'notifying' })
  /** It was taken down on purpose, and neither host will bring it back. */
  | (End & { readonly name: 'removed' });

export type TunnelState = LiveState | SavedState;

export type LiveEvent = { readonly type: 'configure' | 'configured' | 'commit' | 'close' };

export type SavedEvent =
  /** Nobody meant it to go for good. `tries` is null for no limit. */
  | { readonly type: 'lost'; readonly reason: string; readonly tries: number | null }
  | { readonly type: 'try-failed' }
  | { readonly type: 'taken-down'; readonly reason: string; readonly peerKnows: boolean };

export interface TeardownCause {
  /**
   * - `lost`: this host makes it again, within its recreate-tries.
   * - `crashed`: the same, but with at least one try, since nothing speaks against its path.
   * - `suspended`: this host makes it again only if it is persistent.
   * - `final`: neither host makes it again, and the peer has yet to be told.
   * - `agreed`: the same, and the peer knows.
   */
  readonly kind: 'lost' | 'crashed' | 'suspended' | 'final' | 'agreed';
  readonly reason: string;
}

/** An event that means nothing in the present state gives that very state back. */
export function step(state: LiveState, event: LiveEvent, now: number): LiveState;
export function step(state: TunnelState, event: SavedEvent, now: number): TunnelState;
export function step(state: TunnelState, event: LiveEvent | SavedEvent, now: number): TunnelState {
  const isIn = (...names: TunnelState['name'][]): boolean => names.includes(state.name);
  switch (event.type) {
    case 'configure':
      return isIn('connecting') ? { name: 'configuring' } : state;
    case 'configured':
      return isIn('configuring') ? { name: 'unconfirmed' } : state;
    case 'commit':
      return isIn('configuring', 'unconfirmed') ? { name: 'established' } : state;
    case 'close':
      if (!isLive(state) || state.name === 'closing') return state;
      return { name: 'closing', hasRoutes: hasRoutes(state), wasEstablished: isEstablished({ state }) };
    case 'lost':
      if (!isIn('closing', 'recreating', 'abandoned')) return state;
      return withTries({ reason: event.reason, endedAt: now }, event.tries);
    case 'try-failed':
      return state.name === 'recreating' && state.triesLeft !== null ? withTries(state, state.triesLeft - 1) : state;
    case 'taken-down':
      if (state.name === 'notifying' && event.peerKnows) return { ...state, name: 'removed' };
      if (!isIn('closing', 'recreating', 'abandoned')) return state;
      return { name: event.peerKnows ? 'removed' : 'notifying', reason: event.reason, endedAt: now };
  }
}

export function withTries({ reason, endedAt }: End, triesLeft: number | null): SavedState {
  return triesLeft === 0 ? { name: 'abandoned', reason, endedAt } : { name: 'recreating', reason, endedAt, triesLeft };
}

export function isLive(state: TunnelState): state is LiveState {
  return !('endedAt' in state);
}

export function isStarting({ state: { name } }: { readonly state: LiveState }): boolean {
  return name === 'connecting' || name === 'configuring';
}

/** Both hosts have finished making the tunnel, and this one has not begun to remove it. */
export function isEstablished({ state: { name } }: { readonly state: TunnelState }): boolean {
  return name === 'established';
}

/** The initiator has committed. That stays true while the tunnel closes. */
export function isCommitted({ state }: { readonly state: LiveState }): boolean {
  return state.name === 'closing' ? state.wasEstablished : isEstablished({ state });
}

export function isTakenDown(tunnel: { readonly state: TunnelState } | undefined): boolean {
  return tunnel?.state.name === 'notifying' || tunnel?.state.name === 'removed';
}

export function hasRoutes(state: LiveState): boolean {
  return state.name === 'closing' ? state.hasRoutes : state.name !== 'connecting';
}

export function isDeliberate({ kind }: TeardownCause): boolean {
  return kind === 'final' || kind === 'agreed';
}
