// How tunnels are written to disk: format 1, which every later version must read. States are spelled as flags there.

import * as z from 'zod/mini';
import {
  hasRoutes,
  isCommitted,
  isStarting,
  isTakenDown,
  type LiveState,
  type SavedState,
  withTries,
} from './states.ts';
import { type Tunnel, tunnelFields } from './tunnel.ts';

export const tunnelRecordSchema = z.extend(tunnelFields, {
  role: z.enum(['asker', 'answerer']),
  stage: z.enum(['starting', 'up', 'closing']),
  confirmed: z.boolean(),
  routed: z.boolean(),
});
export type TunnelRecord = z.infer<typeof tunnelRecordSchema>;

/** What the tunnel's controller knows, such as that its path is dead, is not saved. The next daemon finds out for itself. */
export function tunnelToRecord({ state, role, ...fields }: Tunnel): TunnelRecord {
  return {
    ...fields,
    role: role === 'initiator' ? 'asker' : 'answerer',
    stage: state.name === 'closing' ? 'closing' : isStarting({ state }) ? 'starting' : 'up',
    confirmed: isCommitted({ state }),
    routed: hasRoutes(state),
  };
}

export function tunnelFromRecord({ role, stage, confirmed, routed, ...fields }: TunnelRecord): Tunnel {
  const states: Record<typeof stage, LiveState> = {
    starting: { name: routed ? 'configuring' : 'connecting' },
    up: { name: confirmed ? 'established' : 'unconfirmed' },
    closing: { name: 'closing', hasRoutes: routed, wasEstablished: confirmed },
  };
  return { ...fields, role: role === 'asker' ? 'initiator' : 'responder', state: states[stage] };
}

/** What it takes to make a tunnel again. That leaves out the keys. */
export const savedTunnelFields = z.pick(tunnelFields, {
  id: true,
  kind: true,
  origin: true,
  lifespan: true,
  peer: true,
  interface: true,
  suffix: true,
  remoteInterface: true,
  overrides: true,
  persistent: true,
  legacy: true,
});

export interface SavedTunnel extends Readonly<z.infer<typeof savedTunnelFields>> {
  readonly state: SavedState;
}

export const savedRecordSchema = z.extend(savedTunnelFields, {
  /** Null while a persistent tunnel is up. Negative `tries` mean no limit. */
  ending: z.nullable(
    z.object({ at: z.number(), reason: z.string(), final: z.boolean(), told: z.boolean(), tries: z.int() }),
  ),
});
export type SavedRecord = z.infer<typeof savedRecordSchema>;

/** A persistent tunnel is saved in this state while it is up, so that it returns if a reboot removes its link. */
export const AFTER_RESTART: SavedState = {
  name: 'recreating',
  reason: 'this host restarted',
  endedAt: null,
  triesLeft: null,
};

export function savedToRecord({ state, ...fields }: SavedTunnel): SavedRecord {
  const { name, endedAt: at, reason } = state;
  const tries = name === 'recreating' ? (state.triesLeft ?? -1) : 0;
  const ending = at === null ? null : { at, reason, final: isTakenDown({ state }), told: name === 'removed', tries };
  return { ...fields, ending };
}

export function savedFromRecord({ ending, ...fields }: SavedRecord): SavedTunnel {
  if (!ending) return { ...fields, state: AFTER_RESTART };
  const end = { reason: ending.reason, endedAt: ending.at };
  if (ending.final) return { ...fields, state: { ...end, name: ending.told ? 'removed' : 'notifying' } };
  return { ...fields, state: withTries(end, fields.persistent || ending.tries < 0 ? null : ending.tries) };
}
