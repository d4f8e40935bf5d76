import { version } from '../../package.json';
import { toWirescaleError } from '../common/errors.ts';
import { printable } from '../common/text.ts';
import { callsForTransparentTunnels, type DaemonSettings } from '../config/daemon-file.ts';
import { listVersions, recentLog } from '../features/doctor/bug-report.ts';
import { examine, type Finding, failure, findingFrom, ok, warning } from '../features/doctor/finding.ts';
import { checkHost } from '../features/doctor/host-checks.ts';
import { createLocalApi } from '../tailnet/local-api.ts';
import type { TunnelStatus } from '../tunnel/status.ts';
import { ask, query } from './client.ts';
import { describeHost, readHostFacts } from './host-facts.ts';
import { terminalWidth, wrap } from './layout.ts';
import { paint, print, printJson } from './output.ts';
import { adviceOnMtu, describeHolds } from './status-text.ts';
import { settingsOrDefaults } from './without-daemon.ts';

const SIGNS = { ok: ['green', 'ok  '], warning: ['yellow', 'warn'], failure: ['red', 'FAIL'] } as const;

export async function doctor(peer: string | undefined, { json }: { json?: boolean }): Promise<void> {
  const settings = await settingsOrDefaults();
  const [host, checks, daemon] = await Promise.all([
    readHostFacts(),
    checkHost(settings, process.geteuid?.() === 0),
    examine('Daemon', (check) => checkDaemon(check, peer, settings)),
  ]);
  const findings = [ok('Host', `wirescale ${version} on ${describeHost(host)}.`), ...checks, ...daemon];
  const isWell = findings.every(({ status }) => status !== 'failure');
  process.exitCode = isWell ? 0 : 1;
  if (json) {
    const daemonVersion = query({ command: 'pid' }).then(({ result }) => result.version);
    const versions = await listVersions(createLocalApi(settings['tailscale-socket']), daemonVersion);
    const log = await recentLog(ask({ command: 'log' }).then(({ result }) => result));
    return printJson({ ok: isWell, findings, host, versions, log });
  }

  const width = Math.max(...findings.map(({ check }) => check.length));
  const indent = width + 8;
  const fit = (text: string): string => wrap(printable(text), terminalWidth(), indent);
  for (const { check, status, detail, fix } of findings) {
    const [colour, sign] = SIGNS[status];
    print(`${paint(colour, sign)}  ${check.padEnd(width)}  ${fit(detail)}`);
    if (fix) print(`${' '.repeat(indent)}${fit(fix)}`);
  }
}

async function checkDaemon(check: string, peer: string | undefined, settings: DaemonSettings): Promise<Finding[]> {
  const running = (await query({ command: 'pid' })).result.version;
  const { tunnels, exitNode, holds = [] } = (await query({ command: 'status' })).result;
  const findings = [
    running === version
      ? ok(check, 'Running.')
      : warning(check, `It is still version ${running}.`, 'Run "sudo systemctl restart wirescaled".'),
    ...tunnels.flatMap(checkTunnel),
    // On a host that has no automatic tunnels anyway, a "down" stands in nothing's way.
    ...describeHolds(
      holds.filter(({ kind }) => kind === 'pause' || callsForTransparentTunnels(settings)),
      Date.now(),
    ).map(({ message, hint }) => warning('Holds', message, hint)),
  ];
  if (exitNode?.state === 'blocked') {
    findings.push(
      warning('Exit node', 'The kill switch is blocking traffic.', '"wirescale exit-node --stop" lifts it.'),
    );
  }
  try {
    return [...findings, ...(await ask({ command: 'examine', peer: peer ?? null })).result];
  } catch (error) {
    const isNotAllowed = toWirescaleError(error).code === 'permission-denied';
    return [...findings, findingFrom('NAT', error, isNotAllowed ? warning : failure)];
  }
}

/** The reason's own words may hold a public address, so a finding has only its code. An older daemon sends none. */
export function checkTunnel(tunnel: TunnelStatus): Finding[] {
  const { interface: name, since, reasonCode, pathMtu } = tunnel;
  if (!since) return adviceOnMtu(tunnel).map(({ message, hint }) => warning('Tunnels', message, hint));
  if (reasonCode === 'trial' || reasonCode === 'measuring') return [];
  const why =
    reasonCode === 'narrow-path' ? `: its path has an MTU of only ${pathMtu}` : reasonCode && ` (${reasonCode})`;
  return [warning('Tunnels', `${name} is not carrying traffic${why ?? ''}.`, '"wirescale status" says why.')];
}
