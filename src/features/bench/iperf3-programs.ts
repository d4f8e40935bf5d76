// Runs iperf3 and ping.
import { execa } from 'execa';
import * as z from 'zod/mini';
import { BENCH } from '../../common/durations.ts';
import { WirescaleError } from '../../common/errors.ts';
import { parseJson } from '../../common/schemas.ts';
import { printable } from '../../common/text.ts';
import { findProgram, PROGRAM_OPTIONS } from '../../host/programs.ts';
import type { Load } from '../../protocol/messages.ts';
import { BENCH_PORT } from '../../routing/numbers.ts';

const LOAD_OPTIONS: Readonly<Record<Load, string[]>> = { send: [], receive: ['--reverse'], both: ['--bidir'] };
const NOBODY = 65534;
/** iperf3 parses what the peer sends, so it gets no privileges. */
const AS_NOBODY = { ...PROGRAM_OPTIONS, uid: NOBODY, gid: NOBODY } as const;

const total = z.optional(z.object({ bytes: z.number(), seconds: z.number() }));
const reportSchema = z.object({
  error: z.optional(z.string()),
  end: z.optional(z.object({ sum_received: total, sum_received_bidir_reverse: total })),
});

export async function requireTools(hostName: string, ...programs: string[]): Promise<void> {
  for (const program of programs) {
    if (await findProgram(program)) continue;
    throw new WirescaleError('bench-failed', `${program} is not installed on ${hostName}.`, {
      hint: 'Install it there.',
      shareable: true,
    });
  }
}

/** Resolves once it listens. It serves one test, and ends at the latest when the signal aborts or the time is up. */
export async function startServer(
  address: string,
  seconds: number,
  signal: AbortSignal,
): Promise<{ ended: Promise<unknown> }> {
  const args = ['--server', '--one-off', '--forceflush', '--bind', address, '--port', String(BENCH_PORT)];
  const server = execa('timeout', ['--foreground', String(seconds), 'iperf3', ...args], {
    ...AS_NOBODY,
    killSignal: 'SIGTERM',
    cancelSignal: signal,
  });
  const listens = new Promise<undefined>((resolve) =>
    server.stdout.on('data', (chunk) => /listening/.test(String(chunk)) && resolve(undefined)),
  );
  const failure = await Promise.race([listens, server]);
  if (failure) throw benchFailure(failure.stderr || 'its server did not start');
  return { ended: server };
}

export async function transfer(
  address: string,
  load: Load,
  seconds: number,
  signal: AbortSignal,
): Promise<{ bits: number; bitsPerSecond: number }> {
  const target = ['--client', address, '--port', String(BENCH_PORT), '--connect-timeout', '4000'];
  const args = ['--json', ...target, '--time', String(seconds), ...LOAD_OPTIONS[load]];
  const timeout = seconds * 1000 + BENCH.iperf3GraceMs;
  const { stdout } = await execa('iperf3', args, { ...AS_NOBODY, cancelSignal: signal, timeout });
  signal.throwIfAborted();
  const { error, end } = parseJson(reportSchema, stdout) ?? {};
  if (error || !end?.sum_received?.bytes) throw benchFailure(error ?? 'nothing got through');
  const bits = 8 * (end.sum_received.bytes + (end.sum_received_bidir_reverse?.bytes ?? 0));
  return { bits, bitsPerSecond: bits / end.sum_received.seconds };
}

/** Round trips in milliseconds, ten a second. */
export async function roundTrips(address: string, seconds: number, signal: AbortSignal): Promise<number[]> {
  const args = ['-n', '-i', '0.1', '-w', String(seconds), address];
  const { stdout } = await execa('ping', args, { ...PROGRAM_OPTIONS, cancelSignal: signal });
  return [...stdout.matchAll(/time=([\d.]+) ms/g)].map(([, ms]) => Number(ms));
}

function benchFailure(reason: string): WirescaleError {
  return new WirescaleError('bench-failed', `iperf3 failed: ${printable(reason, 200)}.`, {
    hint: `The tailnet's ACLs, and the peer's firewall on both interfaces, must let this host reach TCP port ${BENCH_PORT}.`,
    shareable: true,
  });
}
