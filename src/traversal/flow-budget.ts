import { now, sleep } from '../common/async.ts';
import { FLOW_BUDGET } from '../common/durations.ts';

/** 256 open ports among 64,512 are hit by 2,048 random probes 9,997 times in 10,000. */
export const MANY_SOCKETS = 256;
export const MANY_PROBES = 2048;

/** A small router's table holds 16,384. */
const FLOWS = 4096;

/** Bounds the flows that hard-NAT punches, to all peers together, put in our router's table. */
export interface FlowBudget {
  /** Gives undefined if no room comes free in time. Otherwise, call the result with the number of flows really used. */
  reserve(flows: number, signal: AbortSignal): Promise<((used: number) => void) | undefined>;
}

export function createFlowBudget(): FlowBudget {
  let charges: { flows: number; until: number }[] = [];
  function spare(): number {
    charges = charges.filter(({ until }) => until > now());
    return charges.reduce((left, { flows }) => left - flows, FLOWS);
  }

  return {
    async reserve(flows, signal) {
      const deadline = now() + FLOW_BUDGET.longestWaitMs;
      while (spare() < flows) {
        if (now() >= deadline) return undefined;
        await sleep(FLOW_BUDGET.recheckMs, signal);
      }
      const charge = { flows, until: Number.POSITIVE_INFINITY };
      charges.push(charge);
      return (used) => void Object.assign(charge, { flows: used, until: now() + FLOW_BUDGET.rememberedMs });
    },
  };
}
