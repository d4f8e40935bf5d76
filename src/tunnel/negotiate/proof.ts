// Shows what a tunnel can carry, with probes alone: whether anything crosses it, whether full-size packets do, and how
// many of a short paced train are lost.

import { pollUntil } from '../../common/async.ts';
import { FALLBACK, PROBES } from '../../common/durations.ts';
import { SMALL_PROBE, TAILSCALE_MTU, WIREGUARD_PADDING } from '../../common/packet-sizes.ts';
import type { Reporter } from '../../common/report.ts';
import { CONTROL_PORT } from '../../routing/numbers.ts';
import type { Proof } from '../control/events.ts';
import type { BothWays } from '../control/ways.ts';
import { agreeOnMtu } from '../lifecycle/steps.ts';
import type { Services } from '../services.ts';
import { innerAddresses, type Tunnel } from '../state/tunnel.ts';

const PINGS = { size: SMALL_PROBE, count: 8, everyMs: PROBES.retryMs, enough: 1 };
const BURST_PROBES = 16;
/** A size is tried with this many probes, so that chance loss does not make a path look narrow. */
const PROBES_PER_SIZE = 4;

/** A short burst tries the size both ways. A train follows, with each direction's rate in bits a second, if that is more. */
export async function prove(
  { probes }: Services,
  tunnel: Tunnel,
  size: number,
  rates: BothWays<number> = { out: 0, in: 0 },
): Promise<Proof | 'unanswered'> {
  const [firstMs] = await probes.exchange(tunnel, PINGS, PROBES.stragglersMs);
  if (firstMs === undefined) return 'unanswered';
  const stragglersMs = PROBES.stragglersMs + 2 * firstMs;

  const run = async (count: number, ms: number, sizes: BothWays<number>): Promise<Proof> => {
    const train = { size: sizes.out, echoSize: sizes.in, count, everyMs: ms / count };
    const trips = await probes.exchange(tunnel, train, stragglersMs);
    return { loss: 1 - trips.length / count, rttMs: Math.min(firstMs, ...trips), lastRttMs: trips.at(-1) ?? firstMs };
  };
  const proof = await run(BURST_PROBES, PROBES.burstMs, { out: size, in: size });
  if (proof.loss < 1) {
    const higher = Math.max(rates.out, rates.in);
    const count = Math.ceil((higher * PROBES.trainMs) / (8000 * size));
    // A download's line may have a thin uplink, so the quieter direction gets smaller probes.
    const scaled = (rate: number): number => Math.max(SMALL_PROBE, padded((size * rate) / higher));
    return count > BURST_PROBES ? run(count, PROBES.trainMs, { out: scaled(rates.out), in: scaled(rates.in) }) : proof;
  }

  const echoesOf = async (tried: number, enough: number): Promise<number> =>
    (await probes.exchange(tunnel, { size: tried, count: PROBES_PER_SIZE, everyMs: 1, enough }, stragglersMs)).length;
  let passes = SMALL_PROBE;
  for (let fails = size; fails - passes > WIREGUARD_PADDING; ) {
    const middle = padded((passes + fails) / 2);
    if (await echoesOf(middle, 1)) passes = middle;
    else fails = middle;
  }
  // On a path that loses nearly everything, or that has just come back, the search has ended at a size by chance.
  const isLimit = (await echoesOf(passes, 3)) >= 3 && (await echoesOf(size, 1)) === 0;
  return isLimit ? { ...proof, largest: passes } : proof;
}

function padded(size: number): number {
  return WIREGUARD_PADDING * Math.round(size / WIREGUARD_PADDING);
}

/** Gives those of the sizes that get from this host to the peer, or undefined if the path loses smaller probes too. */
export async function trySizes(
  { probes, queries }: Services,
  tunnel: Tunnel,
  sizes: readonly number[],
): Promise<number[] | undefined> {
  const [rttMs] = await probes.exchange(tunnel, PINGS, PROBES.stragglersMs);
  if (rttMs === undefined) return undefined;
  // A probe that is too large for its route would leave in fragments, and prove nothing.
  const { mtu } = await queries.wayOut({ to: innerAddresses(tunnel).to, sourcePort: CONTROL_PORT, mark: 0 });
  const passes = async (size: number, count: number, enough: number): Promise<boolean> => {
    const train = { size, echoSize: SMALL_PROBE, count, everyMs: PROBES.burstMs / count, enough };
    return (await probes.exchange(tunnel, train, PROBES.stragglersMs + 2 * rttMs)).length >= enough;
  };
  async function tryAll(): Promise<number[]> {
    const results = await Promise.all(sizes.map(async (size) => size <= mtu && passes(size, PROBES_PER_SIZE, 1)));
    return sizes.filter((_, index) => results[index]);
  }
  const passed = await tryAll();
  if (passed.length > 0) return passed;
  // A policer or a full queue also favours smaller packets. So the size is to blame only if it fails both before and after
  // a whole burst of smaller probes has got through.
  return (await passes(TAILSCALE_MTU, BURST_PROBES, BURST_PROBES - 1)) ? tryAll() : undefined;
}

/** Lowers a configured tunnel's MTU to the largest packet that gets through, and gives that size if it is less. */
export async function fitMtu(services: Services, tunnel: Tunnel): Promise<number | undefined> {
  const link = await services.queries.link(tunnel.interface);
  const proof = link && (await prove(services, tunnel, link.mtu));
  if (typeof proof !== 'object' || proof.largest === undefined) return undefined;
  await agreeOnMtu(services, tunnel, proof.largest);
  return proof.largest;
}

/** Waits until a new tunnel carries the traffic, or has failed its first proof, and says which. */
export async function awaitFirstProof(services: Services, tunnel: Tunnel, report: Reporter): Promise<void> {
  const controller = services.controllers.of(tunnel);
  const isDecided = async (): Promise<boolean> => {
    const code = controller.fault?.code;
    return code === undefined || ['narrow-path', 'slower', 'paused', 'closing'].includes(code);
  };
  await pollUntil(isDecided, FALLBACK.firstProofMs, services.tasks.signal);
  const { fault } = controller;
  if (fault) {
    const advice = fault.code === 'unanswered' ? ". Check both hosts' firewalls and tc filters." : '';
    return report.warn(`Traffic stays on Tailscale for now: ${fault.text}${advice}`);
  }
  // The rules that send the traffic into the tunnel may still be loading.
  await services.reconcile();
  report.step(`Traffic for ${tunnel.peer.name} now goes through it, under the tailnet's ACLs`);
}
