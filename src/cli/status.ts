import { formatDuration, printable } from '../common/text.ts';
import type { Results } from '../daemon/local-protocol.ts';
import type { ExitStatus } from '../exit/role.ts';
import type { EndedStatus, TunnelStatus } from '../tunnel/status.ts';
import { query } from './client.ts';
import { formatTable, print, printJson } from './output.ts';

const ENDINGS_SHOWN = 5;

export async function status({ json }: { json?: boolean }): Promise<void> {
  const { result } = await query({ command: 'status' });
  if (json) printJson(result);
  else print(formatStatus(result, Date.now()));
}

export function formatStatus({ tunnels, ended, exitNode }: Results['status'], now: number): string {
  const history = ended.filter(({ returning }) => !returning).slice(-ENDINGS_SHOWN);
  const notes = [
    ...(exitNode ? [noteOnExit(exitNode)] : []),
    ...tunnels.flatMap((tunnel) => noteOnTrouble(tunnel, now)),
    ...[...ended.filter(({ returning }) => returning), ...history].map((tunnel) => noteOnEnding(tunnel, now)),
  ];
  if (tunnels.some(({ acls }) => acls)) notes.push("Inside a transparent tunnel, the tailnet's ACLs apply.");
  if (tunnels.some(({ acls }) => !acls))
    notes.push("Inside a configured tunnel, AllowedIPs and this host's firewall apply; the tailnet's ACLs do not.");
  if (tunnels.some(({ backend }) => backend === 'userspace')) {
    notes.push('"userspace" is wireguard-go, which is slower: this kernel has no WireGuard.');
  }
  const table =
    tunnels.length > 0 ? formatTunnels(tunnels, now) : 'No tunnels. Make one with "wirescale upgrade <peer>".';
  return [table, ...(notes.length ? ['', ...notes.map((note) => printable(note))] : [])].join('\n');
}

function formatTunnels(tunnels: readonly TunnelStatus[], now: number): string {
  const columns: Record<string, (tunnel: TunnelStatus) => string> = {
    INTERFACE: (tunnel) => tunnel.interface,
    PEER: ({ peer }) => peer,
    KIND: ({ kind }) => kind,
    STATE: ({ state }) => state,
    BACKEND: ({ backend }) => backend,
    ADDRESS: ({ addresses }) => addresses[0] ?? '',
    ENDPOINT: ({ endpoint }) => endpoint,
    PATH: ({ path }) => path,
    HANDSHAKE: ({ lastHandshake }) => (lastHandshake ? `${ago(lastHandshake, now)} ago` : 'never'),
    RECEIVED: ({ rxBytes }) => formatBytes(rxBytes),
    SENT: ({ txBytes }) => formatBytes(txBytes),
    'KEY EXPIRES': ({ peerKeyExpiry }) =>
      peerKeyExpiry ? `in ${formatDuration(Date.parse(peerKeyExpiry) - now)}` : '-',
  };
  return formatTable([
    Object.keys(columns),
    ...tunnels.map((tunnel) => Object.values(columns).map((cell) => cell(tunnel))),
  ]);
}

function noteOnExit({ interface: name, state }: ExitStatus): string {
  if (state === 'active') return `${name} is the exit node.`;
  if (state === 'waiting') return `${name} will be the exit node when it is back. Until then, traffic goes direct.`;
  return `Internet traffic is blocked until the exit node ${name} is back. "wirescale exit-node --stop" lifts the block.`;
}

function noteOnTrouble({ interface: name, state, reason, since, triesLeft }: TunnelStatus, now: number): string[] {
  if (since && state === 'fallback')
    return [`Traffic for ${name} has been on Tailscale for ${ago(since, now)}: ${reason}`];
  return since ? [`${name} has been recovering for ${ago(since, now)} (${formatTries(triesLeft)}): ${reason}`] : [];
}

function noteOnEnding(
  { interface: name, endedAt, reason, returning, triesLeft, obstacle }: EndedStatus,
  now: number,
): string {
  const past = `${name} ended${endedAt ? ` ${ago(endedAt, now)} ago` : ''}: ${reason}.`;
  return returning ? `${past} It is being made again (${formatTries(triesLeft)}). ${obstacle ?? ''}` : past;
}

function formatTries(left: number | null): string {
  return left === null ? 'no limit on tries' : `${left} ${left === 1 ? 'try' : 'tries'} left`;
}

function ago(time: string, now: number): string {
  return formatDuration(now - Date.parse(time));
}

function formatBytes(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}
