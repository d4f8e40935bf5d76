import { formatEndpoint } from '../common/address.ts';
import type { Link } from '../host/netlink/links.ts';
import type { DeviceState } from '../host/wireguard/device.ts';
import type { Tunnel } from './tunnel.ts';

/** WireGuard refuses a session older than this. */
const SESSION_LIFETIME_MS = 180_000;

/** One entry of `wirescale status --json`. Fields may be added, never changed. Every user may read it. */
export interface TunnelStatus {
  readonly interface: string;
  readonly peer: string;
  readonly peerId: string;
  readonly kind: Tunnel['kind'];
  readonly state: 'starting' | 'up' | 'down' | 'closing';
  readonly reason: string | null;
  readonly backend: Tunnel['backend'];
  readonly endpoint: string;
  readonly path: Tunnel['path']['kind'];
  readonly listenPort: number;
  readonly remoteInterface: string;
  readonly addresses: readonly string[];
  readonly allowedIps: readonly string[];
  readonly mtu: number | null;
  readonly createdAt: string;
  readonly lastHandshake: string | null;
  readonly rxBytes: number;
  readonly txBytes: number;
}

export function describeTunnel(tunnel: Tunnel, device: DeviceState | undefined, link: Link | undefined): TunnelStatus {
  const reason = tunnel.stage === 'up' ? fault(device, link) : null;
  return {
    interface: tunnel.interface,
    peer: tunnel.peer.name,
    peerId: tunnel.peer.id,
    kind: tunnel.kind,
    state: reason ? 'down' : tunnel.stage,
    reason,
    backend: tunnel.backend,
    endpoint: formatEndpoint(device?.endpoint ?? tunnel.path.endpoint),
    path: tunnel.path.kind,
    listenPort: device?.listenPort || tunnel.path.port,
    remoteInterface: tunnel.remoteInterface,
    addresses: tunnel.settings.Address,
    allowedIps: tunnel.settings.AllowedIPs,
    mtu: link?.mtu ?? null,
    createdAt: new Date(tunnel.createdAt).toISOString(),
    lastHandshake: device?.lastHandshake ? new Date(device.lastHandshake).toISOString() : null,
    rxBytes: device?.rxBytes ?? 0,
    txBytes: device?.txBytes ?? 0,
  };
}

function fault(device: DeviceState | undefined, link: Link | undefined): string | null {
  if (!device || !link?.up) return 'the interface was deleted or set down';
  return Date.now() - device.lastHandshake > SESSION_LIFETIME_MS ? 'no handshake for over 3 minutes' : null;
}
