// Traffic between tailnet addresses, with a record of what became of it.
import { pass } from './clock.ts';
import type { Host } from './host.ts';
import { BURST_MS } from './path.ts';

/** What one burst met. */
interface Burst {
  at: number;
  sent: number;
  tunnel: number;
  tailscale: number;
  delayMs: number;
}

const lostOf = ({ sent, tunnel, tailscale }) => sent - tunnel - tailscale;
const sum = (bursts: Burst[], field: string) => bursts.reduce((total, burst) => total + burst[field], 0);
const total = (bursts: Burst[]) =>
  Object.fromEntries(['sent', 'tunnel', 'tailscale'].map((field) => [field, sum(bursts, field)])) as Burst;

/** A sender that keeps its rate whatever happens, as a call does. */
export function startFlow(from: Host, to = from.peer, kbps = 100, packet = {}, size = 1250) {
  const bursts: Burst[] = [];
  const flow = {
    kbps,
    bursts,
    stop: () => clearInterval(timer),
    /** The ways that the packets of the next seconds take, such as `tunnel` or `lost, tailscale`. */
    async waysWithin(seconds: number) {
      const first = bursts.length;
      await pass(seconds);
      const mine = bursts.slice(first);
      await pass(0.2);
      const counts = total(mine);
      const tally = { lost: lostOf(counts), tailscale: counts.tailscale, tunnel: counts.tunnel };
      return Object.keys(tally)
        .filter((way) => tally[way] > 0)
        .join(', ');
    },
    /** The whole seconds so far in which over a fifth was lost, or came over 400 ms late. The last two may be in flight. */
    badSeconds() {
      const perSecond = 1000 / BURST_MS;
      const length = bursts.length / perSecond - 2;
      const seconds = Array.from({ length }, (_, second) => bursts.slice(second * perSecond, (second + 1) * perSecond));
      const isBad = (some: Burst[]) =>
        lostOf(total(some)) > total(some).sent / 5 || some.filter(({ delayMs }) => delayMs > 400).length > 2;
      return seconds.filter(isBad).length;
    },
    /** How often the traffic has changed its way, and the share of all that arrived that the tunnel carried. */
    summary() {
      const ways = bursts.filter((burst) => lostOf(burst) < burst.sent).map(({ tunnel }) => tunnel > 0);
      const { tunnel, tailscale } = total(bursts);
      return {
        moves: ways.filter((way, at) => at > 0 && way !== ways[at - 1]).length,
        byTunnel: tunnel / (tunnel + tailscale),
      };
    },
  };
  let owed = 0;
  const timer = setInterval(() => {
    const bytes = (flow.kbps * BURST_MS) / 8;
    owed += Math.max(1, bytes / size);
    const burst = { at: performance.now(), sent: Math.floor(owed), tunnel: 0, tailscale: 0, delayMs: 0 };
    owed -= burst.sent;
    bursts.push(burst);
    const onArrival = (way: string, count: number) =>
      Object.assign(burst, { [way]: count, delayMs: performance.now() - burst.at });
    from.sendPacket(to, packet, Math.min(size, bytes), onArrival, burst.sent);
  }, BURST_MS);
  return flow;
}

/** A sender that finds its path's rate as TCP does: its window grows until it meets loss, and a queue slows it. */
export function startBulk(from: Host, to = from.peer) {
  const flow = startFlow(from, to, 1000, {}, 1280);
  let windowBits = 100_000;
  let isSlowStart = true;
  let roundTripMs = BURST_MS;
  let judged = 0;
  let backedOffAt = 0;
  const timer = setInterval(() => {
    const now = performance.now();
    for (let next = flow.bursts[judged]; next; next = flow.bursts[++judged]) {
      if (lostOf(next) === next.sent && now - next.at < 2 * roundTripMs) break;
      roundTripMs = BURST_MS + next.delayMs;
      if (lostOf(next) === 0) windowBits *= (isSlowStart ? 2 : 1.03) ** (BURST_MS / roundTripMs);
      // It backs off once for all that was in flight.
      else if (next.at > backedOffAt) [windowBits, backedOffAt, isSlowStart] = [windowBits * 0.7, now, false];
    }
    flow.kbps = Math.max(100, windowBits / roundTripMs);
  }, BURST_MS / 2);
  const { stop } = flow;
  return Object.assign(flow, { stop: () => [stop(), clearInterval(timer)] });
}
