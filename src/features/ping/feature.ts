// `wirescale ping`. It sends real pings to the peer's tailnet address, and counters in the kernel show the way that each
// packet took. So it does not repeat what the daemon believes, as `status` does, but checks that.

import { execa } from 'execa';
import { type Family, familyOf } from '../../common/address.ts';
import { createLocks, now, sleep } from '../../common/async.ts';
import { PING } from '../../common/durations.ts';
import { WirescaleError } from '../../common/errors.ts';
import type { Operation } from '../../common/report.ts';
import { findProgram, PROGRAM_OPTIONS } from '../../host/programs.ts';
import { failureFor } from '../../host/reconciler.ts';
import type { PathName } from '../../protocol/messages.ts';
import { baseChain, type Declaration, HOOK_PRIORITY, hasMark, IP, namedSet } from '../../routing/nft.ts';
import { ADMITTED, SPLICED } from '../../routing/numbers.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Feature } from '../feature.ts';

/** An unusual size, by which the counters tell these pings from any others. */
const PAYLOAD_BYTES = 77;
const IP_AND_ICMP_HEADERS = { 4: 28, 6: 48 } as const;

/** One ping of `wirescale ping --json`. */
export interface Echo {
  /** The way that the request left by. */
  readonly out: PathName;
  /** These two are null if no reply came. */
  readonly back: PathName | null;
  readonly ms: number | null;
}

export interface PingResult {
  readonly peer: string;
  readonly address: string;
  /** What Tailscale's own path is, if any packet took that. */
  readonly tailscale: 'direct' | 'relayed' | null;
  readonly echoes: readonly Echo[];
}

export interface Ping extends Feature {
  run(name: string, count: number, operation: Operation): Promise<PingResult>;
}

export function createPing({ tailnet, api, netfilter, reconcile }: Services): Ping {
  const locks = createLocks();
  let pinged: string | undefined;

  async function echo(address: string, signal: AbortSignal): Promise<Echo> {
    const read = () =>
      Promise.all(['out', 'in'].map(async (way) => (await netfilter.bytesByAddress(`pings_${way}`)).get(address) ?? 0));
    const before = await read();
    const args = ['-n', '-c', '1', '-W', String(PING.timeoutMs / 1000), '-s', String(PAYLOAD_BYTES), address];
    const { stdout } = await execa('ping', args, { ...PROGRAM_OPTIONS, cancelSignal: signal });
    signal.throwIfAborted();
    const after = await read();
    const wayOf = (index: number): PathName => (after[index] === before[index] ? 'tailscale' : 'tunnel');
    const time = /time[=<]([\d.]+) ms/.exec(stdout)?.[1];
    return { out: wayOf(0), back: time ? wayOf(1) : null, ms: time ? Number(time) : null };
  }

  return {
    plan: () => (pinged ? { inet: counterRules(pinged, familyOf(pinged)) } : undefined),
    async run(name, count, { report, signal }) {
      const { peer } = await tailnet.resolve(name);
      const [address = ''] = peer.addresses;
      if (!(await findProgram('ping')))
        throw new WirescaleError('host-failure', 'ping is not installed.', {
          hint: 'Install the package iputils-ping or iputils.',
        });
      const echoes: Echo[] = [];
      async function pingAll(): Promise<void> {
        pinged = address;
        const failure = failureFor(await reconcile());
        if (failure) throw failure;
        for (let nextAt = now(); echoes.length < count; nextAt += PING.everyMs) {
          await sleep(Math.max(0, nextAt - now()), signal);
          const each = await echo(address, signal);
          echoes.push(each);
          report.step(describeEcho(peer.name, each));
        }
      }
      const tidy = async (): Promise<void> => {
        pinged = undefined;
        await reconcile();
      };
      await locks.hold('counters', () => pingAll().finally(tidy), signal);
      const usedTailscale = echoes.some(({ out, back }) => out === 'tailscale' || back === 'tailscale');
      const path = usedTailscale ? await api.pathTo(address, PING.timeoutMs) : undefined;
      return { peer: peer.name, address, tailscale: path ? (path === 'relay' ? 'relayed' : 'direct') : null, echoes };
    },
  };
}

function describeEcho(peer: string, { out, back, ms }: Echo): string {
  const words = { tunnel: 'the tunnel', tailscale: 'Tailscale' };
  if (back === null) return `No reply from ${peer}; the request went by ${words[out]}`;
  return `Reply from ${peer} in ${ms} ms, ${out === back ? `by ${words[out]}` : `out by ${words[out]} and back by ${words[back]}`}`;
}

/** They count what has the splice's marks: after it has set the one, and before it clears the other. */
export function counterRules(address: string, family: Family): Declaration[] {
  const icmp = family === 4 ? 'icmp' : 'icmpv6';
  const places = {
    out: { hook: 'postrouting', priority: HOOK_PRIORITY.last + 1, far: 'daddr', type: 'echo-request', mark: SPLICED },
    in: { hook: 'prerouting', priority: HOOK_PRIORITY.first - 1, far: 'saddr', type: 'echo-reply', mark: ADMITTED },
  } as const;
  return Object.entries(places).flatMap(([way, { hook, priority, far, type, mark }]) => [
    namedSet(`pings_${way}`, [`type ipv${family}_addr`, 'flags dynamic', 'size 16']),
    baseChain(
      `count_pings_${way}`,
      { hook, priority },
      `${hasMark(mark)} ${IP[family]} ${far} ${address} ${icmp} type ${type} ` +
        `meta length ${PAYLOAD_BYTES + IP_AND_ICMP_HEADERS[family]} update @pings_${way} { ${IP[family]} ${far} counter }`,
    ),
  ]);
}
