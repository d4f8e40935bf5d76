import { familyOf } from '../common/address.ts';
import { errnoOf, hostFailure, WirescaleError } from '../common/errors.ts';
import { IPV6_MIN_MTU } from '../config/peer-file.ts';
import type { Survey } from '../host/survey.ts';
import type { WireGuard } from '../host/wireguard/backends.ts';
import type { Backend, DeviceChange, DeviceState } from '../host/wireguard/device.ts';
import type { Path } from '../traversal/punch.ts';
import { portInUse } from '../traversal/udp.ts';
import { outerMarkOf, type Tunnel } from './tunnel.ts';

/** Room for an outer IPv6 header, UDP and WireGuard's own, whichever family the path has now. */
const OVERHEAD_BYTES = 80;
const MAX_MTU = 65535 - OVERHEAD_BYTES;

/** A tunnel's WireGuard device, whichever backend it has. */
export interface Devices {
  create(tunnel: Tunnel): Promise<void>;
  start(tunnel: Tunnel): Promise<void>;
  /** Takes the path's port from its socket and aims at its endpoint. Sessions carry on. */
  moveTo(tunnel: Tunnel, path: Path): Promise<void>;
  admitTraffic(tunnel: Tunnel): Promise<void>;
  /** Sends one 32-byte keepalive now or, if there is no session, a handshake. */
  nudge(tunnel: Tunnel): Promise<void>;
  read(tunnel: Tunnel): Promise<DeviceState | undefined>;
  remove(tunnel: Tunnel): Promise<void>;
}

export function createDevices(wireguard: WireGuard, survey: Survey): Devices {
  async function using<T>(tunnel: Tunnel, verb: string, task: (backend: Backend) => Promise<T>): Promise<T> {
    try {
      return await task(await wireguard.backend(tunnel.backend));
    } catch (error) {
      throw error instanceof WirescaleError ? error : hostFailure(`${verb} the interface ${tunnel.interface}`, error);
    }
  }

  function changePeer(tunnel: Tunnel, change: Omit<NonNullable<DeviceChange['peer']>, 'publicKey'>): Promise<void> {
    const peer = { publicKey: tunnel.keys.peerPublic, ...change };
    return using(tunnel, 'configure', (backend) => backend.change(tunnel.interface, { peer }));
  }

  async function mtuFor(tunnel: Tunnel): Promise<number> {
    const { settings, path } = tunnel;
    if (settings.MTU) return settings.MTU;
    const outer = await survey.pathMtu({ to: path.endpoint.address, sourcePort: path.port, mark: outerMarkOf(tunnel) });
    // Below its minimum the kernel switches IPv6 off on the link; fragments are the lesser evil.
    const carriesIpv6 = [...settings.Address, ...settings.AllowedIPs].some((cidr) => familyOf(cidr) === 6);
    return Math.min(Math.max(outer - OVERHEAD_BYTES, carriesIpv6 ? IPV6_MIN_MTU : 0), MAX_MTU);
  }

  return {
    create: (tunnel) => using(tunnel, 'create', (backend) => backend.create(tunnel.interface)),
    start: (tunnel) =>
      using(tunnel, 'start', async (backend) => {
        const { keys } = tunnel;
        await backend.start(tunnel.interface, await mtuFor(tunnel));
        await backend.change(tunnel.interface, {
          privateKey: keys.private,
          fwMark: outerMarkOf(tunnel),
          peer: { publicKey: keys.peerPublic, presharedKey: keys.preshared },
        });
      }),
    moveTo: (tunnel, path) =>
      using(tunnel, 'configure', async (backend) => {
        await path.release();
        const peer = { publicKey: tunnel.keys.peerPublic, endpoint: path.endpoint };
        await backend.change(tunnel.interface, { listenPort: path.port, peer }).catch((error: unknown) => {
          throw errnoOf(error) === 'EADDRINUSE' ? portInUse(path.port, error) : error;
        });
      }),
    admitTraffic: (tunnel) =>
      changePeer(tunnel, { addAllowedIps: tunnel.settings.AllowedIPs, keepalive: tunnel.settings.PersistentKeepalive }),
    async nudge(tunnel) {
      // Switching the persistent keepalive on is the one way to make WireGuard send on demand.
      const usual = tunnel.settings.PersistentKeepalive;
      for (const keepalive of usual ? [0, usual] : [1, 0]) await changePeer(tunnel, { keepalive });
    },
    read: (tunnel) => using(tunnel, 'read', (backend) => backend.read(tunnel.interface)),
    remove: (tunnel) =>
      wireguard.remove(tunnel.interface).catch((error: unknown) => {
        throw hostFailure(`remove the interface ${tunnel.interface}`, error);
      }),
  };
}
