// A TCP exchange through a transparent tunnel, for peers that cannot be probed. Heartbeats show only that WireGuard
// works; this also crosses the splice on both hosts. Each side sends one report, as a line of JSON.
import { randomInt } from 'node:crypto';
import type { Socket } from 'node:net';
import { withinRunningTime } from '../../common/async.ts';
import { TCP_TESTS } from '../../common/durations.ts';
import { orLog } from '../../common/report.ts';
import { parseJson } from '../../common/schemas.ts';
import { isPortTaken } from '../../protocol/dial.ts';
import { type TestReport, type TestResult, testReportSchema } from '../../protocol/messages.ts';
import { reset } from '../../protocol/streams.ts';
import { CONTROL_PORT, MEASURING_PORTS, TEST_PORTS } from '../../routing/numbers.ts';
import type { Services } from '../services.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';

const PORT_TRIES = 5;
const MAX_REPORT_BYTES = 1200;
/** A report is padded to fill a TCP segment of Tailscale's MTU, so that it does not cross a path that is too narrow. */
const PADDED_BYTES = 1240;

export function isTestCall({ remotePort = 0 }: Socket): boolean {
  return remotePort >= TEST_PORTS[0] && remotePort <= TEST_PORTS[1];
}

/** Hangs up at once, which declines the test, unless this host could take the caller's traffic. */
export async function answerTestCall(
  { registry, acls, controllers, log }: Services,
  socket: Socket,
  address: string,
): Promise<void> {
  const tunnel = registry.all().find((each) => isTransparent(each) && each.theirs.addresses.includes(address));
  const isWilling = tunnel && tunnel.state.name !== 'closing' && !controllers.of(tunnel).fallback?.declinesTests;
  if (!isWilling || !acls.policyOf(tunnel)) return void socket.destroy();
  controllers.tell(tunnel, { type: 'peer-test-began' });
  socket.write(encode(acls.reportTo(tunnel)));
  // Version 2.0.0 sends no report, and resets the connection instead.
  const report = await readReport(socket).catch(orLog(log, `read the test report of ${tunnel.peer.name}`));
  reset(socket);
  controllers.tell(tunnel, { type: 'peer-test-ended', report });
}

export async function makeTestCall({ acls, controllers, connect }: Services, tunnel: Tunnel): Promise<TestResult> {
  // One family is enough: the splice is the same for both, and either host may have IPv6 switched off.
  const [pair] = acls.policyOf(tunnel)?.pairs ?? [];
  if (!pair) return 'declined';
  // Once connected, a slow peer gets half its lease to answer. Waiting longer for a hung one would lose packets at its gate.
  const leaseSeconds = controllers.of(tunnel).fallback?.peerReport.leaseSeconds ?? 0;
  const graceMs = Math.max(0, (1000 * leaseSeconds) / 2 - TCP_TESTS.timeoutMs);
  for (let tries = 1; ; tries++) {
    const localPort = randomInt(TEST_PORTS[0], MEASURING_PORTS.tunnel.echo[0]);
    const socket = connect({ host: pair.peer, port: CONTROL_PORT, localAddress: pair.self, localPort });
    const hungUp = new Promise<true>((resolve) => socket.once('close', () => resolve(true)));
    try {
      const theirs = await readReport(socket, graceMs);
      if (!theirs) return socket.readableEnded ? 'declined' : 'unanswered';
      await new Promise((sent) => socket.write(encode(acls.reportTo(tunnel)), sent));
      // The peer hangs up as soon as it has this host's report. Version 2.0.0, which sends no `routes`, reads none.
      const hasArrived = theirs.routes === undefined || (await withinRunningTime(TCP_TESTS.hangUpMs + graceMs, hungUp));
      return hasArrived ? theirs : 'unanswered';
    } catch (error) {
      if (!isPortTaken(error) || tries === PORT_TRIES) throw error;
    } finally {
      reset(socket);
    }
  }
}

function encode(report: TestReport): string {
  return `${JSON.stringify(report).padEnd(PADDED_BYTES)}\n`;
}

async function readReport(socket: Socket, graceMs = 0): Promise<TestReport | undefined> {
  const line = new Promise<string>((resolve, reject) => {
    let text = '';
    socket.on('error', reject).on('end', () => resolve(''));
    socket.on('data', (chunk) => {
      text += chunk;
      if (text.includes('\n') || text.length > MAX_REPORT_BYTES) resolve(text);
    });
  });
  const prompt = await withinRunningTime(TCP_TESTS.timeoutMs, line);
  return parseJson(testReportSchema, prompt ?? (await withinRunningTime(socket.connecting ? 0 : graceMs, line)) ?? '');
}
