// Both sides of measuring with iperf3. It needs the program on both hosts, and a port of its own.

import { childController, now } from '../../common/async.ts';
import type { Operation, Reporter } from '../../common/report.ts';
import { busySeconds } from '../../host/counters.ts';
import type { Channel } from '../../protocol/channel.ts';
import { MAX_RUN_SECONDS } from '../../protocol/limits.ts';
import { baseChain, forAddresses } from '../../routing/nft.ts';
import { BENCH_PORT } from '../../routing/numbers.ts';
import type { FeaturePlan } from '../../routing/plan.ts';
import { findPeer } from '../../tailnet/tailnet.ts';
import { reconcileFor } from '../../tunnel/lifecycle/steps.ts';
import { addressesOn } from '../../tunnel/measure/addresses.ts';
import type { MeasuringLock } from '../../tunnel/measure/lock.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import { requireTools, roundTrips, startServer, transfer } from './iperf3-programs.ts';
import { type Generator, IDLE_SECONDS, runRounds, type Samples } from './rounds.ts';

const SERVER_SECONDS = MAX_RUN_SECONDS + 20;

export interface Iperf3 {
  plan(): FeaturePlan | undefined;
  serve(channel: Channel, tunnelId: string, report: Reporter): Promise<void>;
  measure(tunnel: Tunnel, seconds: number, operation: Operation): Promise<Samples>;
}

export function createIperf3(services: Services, lock: MeasuringLock): Iperf3 {
  /** While this host serves a benchmark: the only addresses that may reach its port. */
  let clients: readonly string[] | undefined;

  function generatorFor(channel: Channel, tunnel: Tunnel, seconds: number): Generator {
    const { signal, pair } = channel;
    return async (path, load, withIdle) => {
      const { to } = addressesOn(path, tunnel, pair);
      channel.send({ type: 'serve', via: path });
      await Promise.all([lock.route(tunnel, path), channel.expect('serving')]);
      const idleTrips = withIdle ? await roundTrips(to, IDLE_SECONDS, signal) : [];
      const before = busySeconds();
      const [{ bits, bitsPerSecond }, loadedTrips] = await Promise.all([
        transfer(to, load, seconds, signal),
        roundTrips(to, seconds, signal),
      ]);
      const here = busySeconds() - before;
      channel.send({ type: 'stop' });
      const cpuSeconds = { here, peer: (await channel.expect('served')).cpuSeconds };
      return { bits, bitsPerSecond: [bitsPerSecond], idleTrips, loadedTrips, cpuSeconds, isGeneratorLimited: false };
    };
  }

  async function serveRuns(channel: Channel, tunnel: Tunnel): Promise<void> {
    const { pair } = channel;
    await requireTools(pair.self.name, 'iperf3');
    clients = [...pair.peer.addresses, ...tunnel.theirs.addresses];
    await reconcileFor(services, tunnel);
    for (;;) {
      const order = await channel.expect('serve', 'done');
      if (order.type === 'done') return;
      await lock.route(tunnel, order.via);
      const run = childController(channel.signal);
      const { ended } = await startServer(addressesOn(order.via, tunnel, pair).from, SERVER_SECONDS, run.signal);
      const before = busySeconds();
      const began = now();
      channel.send({ type: 'serving' });
      await channel.expectWithin(SERVER_SECONDS * 1000, 'stop').finally(() => run.abort());
      const cpuSeconds = busySeconds() - before;
      await ended;
      lock.charge(pair, (now() - began) / 1000);
      channel.send({ type: 'served', cpuSeconds });
    }
  }

  return {
    plan: () => clients && planOnlyClients(clients),
    serve: (channel, tunnelId, report) =>
      lock.follow(channel, tunnelId, (tunnel) => {
        lock.charge(channel.pair, 1);
        report.step(`${channel.pair.peer.name} is measuring its tunnel to this host, with iperf3`);
        return serveRuns(channel, tunnel).finally(() => {
          clients = undefined;
        });
      }),
    async measure(tunnel, seconds, { id, report, signal }) {
      await requireTools((await findPeer(services.tailnet, tunnel.peer)).self.name, 'iperf3', 'ping');
      return lock.lead(tunnel, signal, async (channel) => {
        channel.send({ type: 'bench', request: id, tunnel: tunnel.id });
        const samples = await runRounds(generatorFor(channel, tunnel, seconds), report);
        channel.send({ type: 'done' });
        return samples;
      });
    },
  };
}

function planOnlyClients(clients: readonly string[]): FeaturePlan {
  const onlyClients = baseChain(
    'bench',
    { hook: 'input', priority: 'filter' },
    forAddresses(clients, (ip, set) => `${ip} saddr ${set} return`),
    `tcp dport ${BENCH_PORT} tcp flags & (syn | ack) == syn drop`,
  );
  return { inet: [onlyClients] };
}
