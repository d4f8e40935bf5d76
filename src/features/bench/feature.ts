// `wirescale bench`: measures a tunnel beside Tailscale.

import { now, sleep } from '../../common/async.ts';
import { MEASURING } from '../../common/durations.ts';
import { messageOf, toWirescaleError, WirescaleError } from '../../common/errors.ts';
import { type Operation, ownOperation } from '../../common/report.ts';
import { hasCapability } from '../../protocol/capabilities.ts';
import type { Measure } from '../../tunnel/measure/leader.ts';
import type { MeasuringLock } from '../../tunnel/measure/lock.ts';
import { releaseTunnel } from '../../tunnel/negotiate/release.ts';
import type { Upgrades } from '../../tunnel/negotiate/upgrades.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import type { Feature } from '../feature.ts';
import { type BenchResult, type Comparison, compare, doesBetter } from './figures.ts';
import { createIperf3, type Iperf3 } from './iperf3.ts';
import { builtInGenerator, runRounds } from './rounds.ts';

const OVER = { reason: 'it was made for a benchmark, which is over' } as const;

export interface Bench extends Feature {
  /** `name` is that of a tunnel or of a peer. */
  run(name: string, seconds: number, operation: Operation): Promise<BenchResult>;
  serveIperf3: Iperf3['serve'];
}

export function createBench(services: Services, upgrades: Upgrades, lock: MeasuringLock, measure: Measure): Bench {
  const { registry, tailnet, tasks, log } = services;
  const iperf3 = createIperf3(services, lock);

  /** `isNew` if it had to be made. */
  async function tunnelFor(name: string, operation: Operation): Promise<{ tunnel: Tunnel; isNew: boolean }> {
    const named = registry.all().find((tunnel) => tunnel.interface === name);
    if (named) return { tunnel: named, isNew: false };
    const pair = await tailnet.resolve(name).catch((error: unknown) => {
      const { code, message, hint } = toWirescaleError(error);
      throw code === 'unknown-peer' ? new WirescaleError('no-such-tunnel', message, { hint }) : error;
    });
    const [existing] = registry.withPeer(pair.peer.id);
    if (existing) return { tunnel: existing, isNew: false };
    const { tunnel, changed } = await upgrades.initiate(pair, { settings: {}, lifespan: 'bench' }, operation);
    return { tunnel, isNew: changed };
  }

  async function comparePaths(tunnel: Tunnel, seconds: number, operation: Operation): Promise<Comparison> {
    const { report, signal } = operation;
    const withIperf3 = async (): Promise<Comparison> =>
      compare(await whenFree(() => iperf3.measure(tunnel, seconds, operation), signal), 'iperf3');
    if (!hasCapability(tunnel.theirs, 'measure')) {
      report.step(`${tunnel.peer.name} runs wirescale 2.0.0, which measures only with iperf3`);
      return withIperf3();
    }
    const samples = await whenFree(
      () => measure(tunnel, operation, (measurement) => runRounds(builtInGenerator(measurement, seconds), report)),
      signal,
    );
    const builtIn = compare(samples, 'built-in');
    if (!builtIn.tunnel.isGeneratorLimited && !builtIn.tailscale.isGeneratorLimited) return builtIn;
    report.step('The built-in generator was the limit; trying iperf3');
    const second = await withIperf3().catch((error: unknown) => {
      signal.throwIfAborted();
      report.warn(`${messageOf(error)} The figures are those of the built-in generator.`);
    });
    return second && doesBetter(second, builtIn) ? second : builtIn;
  }

  return {
    plan: iperf3.plan,
    serveIperf3: iperf3.serve,
    start() {
      // The daemon before this one ended in the middle of a benchmark.
      for (const tunnel of registry.all().filter(({ lifespan }) => lifespan === 'bench'))
        tasks.run(() => releaseTunnel(services, tunnel, OVER, ownOperation(log, tasks.signal)));
    },
    async run(name, seconds, operation) {
      const { tunnel, isNew } = await tunnelFor(name, operation);
      try {
        return {
          peer: tunnel.peer.name,
          interface: tunnel.interface,
          ...(await comparePaths(tunnel, seconds, operation)),
        };
      } finally {
        // Ctrl-C must not keep the tunnel from going.
        if (isNew) await releaseTunnel(services, tunnel, OVER, { ...operation, signal: tasks.signal });
      }
    },
  };
}

async function whenFree<T>(attempt: () => Promise<T>, signal: AbortSignal): Promise<T> {
  for (const deadline = now() + MEASURING.whileBusy.forMs; ; await sleep(MEASURING.whileBusy.everyMs, signal)) {
    try {
      return await attempt();
    } catch (error) {
      if (toWirescaleError(error).code !== 'busy' || now() > deadline) throw error;
    }
  }
}
