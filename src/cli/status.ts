import { formatDuration, printable } from '../common/text.ts';
import type { TunnelStatus } from '../tunnel/status.ts';
import { query } from './client.ts';
import { formatTable, print, printJson } from './output.ts';

export async function status({ json }: { json?: boolean }): Promise<void> {
  const { result } = await query({ command: 'status' });
  if (json) printJson(result);
  else print(formatStatus(result.tunnels, Date.now()));
}

export function formatStatus(tunnels: readonly TunnelStatus[], now: number): string {
  if (tunnels.length === 0) return 'No tunnels. Make one with "wirescale upgrade <peer>".';
  const header = ['INTERFACE', 'PEER', 'STATE', 'BACKEND', 'ADDRESS', 'ENDPOINT', 'HANDSHAKE', 'RECEIVED', 'SENT'];
  const rows = tunnels.map((tunnel) => [
    tunnel.interface,
    tunnel.peer,
    tunnel.state,
    tunnel.backend,
    tunnel.addresses[0] ?? '',
    tunnel.endpoint,
    tunnel.lastHandshake ? `${formatDuration(now - Date.parse(tunnel.lastHandshake))} ago` : 'never',
    formatBytes(tunnel.rxBytes),
    formatBytes(tunnel.txBytes),
  ]);
  const notes = tunnels
    .filter(({ reason }) => reason)
    .map((tunnel) => `${tunnel.interface}: ${printable(tunnel.reason ?? '')}`);
  if (tunnels.some(({ backend }) => backend === 'userspace')) {
    notes.push('"userspace" is wireguard-go, which is slower: this kernel has no WireGuard.');
  }
  return [formatTable([header, ...rows]), ...(notes.length ? ['', ...notes] : [])].join('\n');
}

function formatBytes(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}
