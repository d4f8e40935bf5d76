import { type Cidr, EVERYWHERE, familyOf } from '../../common/address.ts';
import { within } from '../../common/async.ts';
import { errnoOf, hostFailure, WirescaleError } from '../../common/errors.ts';
import { publicKeyOf, randomPrivateKey } from '../../common/keys.ts';
import { orLog } from '../../common/report.ts';
import { IPV6_MIN_MTU } from '../../config/peer-file.ts';
import type { Backend, DeviceChange, DeviceState } from '../../host/wireguard/device.ts';
import { EXIT_OUTER_MARK, OUTER_MARK } from '../../routing/numbers.ts';
import type { Path } from '../../traversal/path.ts';
import { portInUse } from '../../traversal/udp.ts';
import type { Platform } from '../platform.ts';
import { hasFixedMark, outerMarkOf, type Tunnel } from '../state/tunnel.ts';
import { Sampler } from './sampler.ts';

/** Room for an outer IPv6 header, UDP and WireGuard's own, whichever family the path has now. */
const OVERHEAD_BYTES = 80;
const IPV4_MIN_MTU = 576;
const MAX_MTU = 65535 - OVERHEAD_BYTES;

/** A tunnel's WireGuard device, whichever backend it has. */
export class Devices {
  readonly sampler: Sampler;

  constructor(private readonly platform: Pick<Platform, 'queries' | 'wireguard' | 'log'>) {
    this.sampler = new Sampler(platform, (tunnel) => this.read(tunnel));
  }

  create(tunnel: Tunnel): Promise<void> {
    return this.use(tunnel, 'create', (backend) => backend.create(tunnel.interface));
  }

  setKeys(tunnel: Tunnel): Promise<void> {
    const { keys } = tunnel;
    const peer = { publicKey: keys.peerPublic, presharedKey: keys.preshared };
    return this.change(tunnel, { privateKey: keys.private, fwMark: outerMarkOf(tunnel), peer });
  }

  /** Brings the link up, takes the path's port from its socket and aims at its endpoint. Sessions carry on. */
  async moveTo(tunnel: Tunnel, path: Path): Promise<void> {
    await this.setMtu(tunnel, mtuFor(tunnel));
    const peer = { publicKey: tunnel.keys.peerPublic, endpoint: path.endpoint };
    await this.use(tunnel, 'configure', (backend) =>
      path.handOver(() =>
        backend.change(tunnel.interface, { listenPort: path.port, peer }).catch((error: unknown) => {
          throw errnoOf(error) === 'EADDRINUSE' ? portInUse(path.port, error) : error;
        }),
      ),
    );
  }

  /** Brings the link up, too. */
  setMtu(tunnel: Tunnel, mtu: number): Promise<void> {
    return this.use(tunnel, 'configure', (backend) => backend.start(tunnel.interface, mtu));
  }

  /** Makes the next packet start a handshake. WireGuard drops its sessions whenever its private key changes. */
  async forgetSession(tunnel: Tunnel): Promise<void> {
    for (const privateKey of [randomPrivateKey(), tunnel.keys.private]) await this.change(tunnel, { privateKey });
  }

  /** The peer's other networks carry on meanwhile. */
  async removeAllowedIps(tunnel: Tunnel, networks: readonly Cidr[]): Promise<void> {
    // Kernels before 6.16 cannot delete a single allowed IP, so give those to a throwaway peer and delete that peer.
    const publicKey = publicKeyOf(randomPrivateKey());
    await this.change(tunnel, { peer: { publicKey, addAllowedIps: networks } }).finally(() =>
      this.change(tunnel, { peer: { publicKey, isRemoved: true } }),
    );
  }

  /** Lets the peer send from any address, as an exit node does, or puts AllowedIPs back. The fwmark shows which. */
  admitAnySource(tunnel: Tunnel, isAdmitted: boolean): Promise<void> {
    return this.change(tunnel, {
      fwMark: hasFixedMark(tunnel) ? undefined : isAdmitted ? EXIT_OUTER_MARK : OUTER_MARK,
      peer: {
        publicKey: tunnel.keys.peerPublic,
        addAllowedIps: isAdmitted ? Object.values(EVERYWHERE) : tunnel.settings.AllowedIPs,
        replacesAllowedIps: !isAdmitted,
      },
    });
  }

  /** Sends one 32-byte keepalive now, or a handshake if there is no session. */
  sendKeepalive(tunnel: Tunnel): Promise<void> {
    this.sampler.expectChange(tunnel);
    // Switching the persistent keepalive on is the one way to make WireGuard send on demand.
    const usual = tunnel.settings.PersistentKeepalive;
    return this.use(tunnel, 'configure', (backend) =>
      backend.cycleKeepalive(tunnel.interface, tunnel.keys.peerPublic, usual ? [0, usual] : [1, 0]),
    );
  }

  change(tunnel: Tunnel, change: DeviceChange): Promise<void> {
    return this.use(tunnel, 'configure', (backend) => backend.change(tunnel.interface, change));
  }

  changePeer(tunnel: Tunnel, change: Omit<NonNullable<DeviceChange['peer']>, 'publicKey'>): Promise<void> {
    return this.change(tunnel, { peer: { publicKey: tunnel.keys.peerPublic, ...change } });
  }

  /** Undefined if the device is gone. */
  read(tunnel: Tunnel): Promise<DeviceState | undefined> {
    return this.use(tunnel, 'read', (backend) => backend.read(tunnel.interface, tunnel.keys.peerPublic));
  }

  /** For `status`, which must not hang with a wireguard-go: one that takes too long is shown as it last was. */
  async readOrRecall(tunnel: Tunnel, timeoutMs: number): Promise<DeviceState | undefined> {
    const reading = this.read(tunnel).catch(orLog(this.platform.log, `describe ${tunnel.interface}`));
    if (tunnel.backend === 'kernel') return reading;
    return (await within(timeoutMs, reading)) ?? this.sampler.lastAnswer(tunnel);
  }

  remove(tunnel: Tunnel): Promise<void> {
    return this.platform.wireguard.remove(tunnel.interface).catch((error: unknown) => {
      throw hostFailure(`remove the interface ${tunnel.interface}`, error);
    });
  }

  private async use<T>(tunnel: Tunnel, verb: string, task: (backend: Backend) => Promise<T>): Promise<T> {
    try {
      return await task(await this.platform.wireguard.backend(tunnel.backend));
    } catch (error) {
      throw error instanceof WirescaleError ? error : hostFailure(`${verb} the interface ${tunnel.interface}`, error);
    }
  }
}

/** A configured MTU stands. Otherwise it is the most that the path, and the peer, can take. */
export function mtuFor({ settings, path }: Tunnel, theirs = MAX_MTU): number {
  // Below its minimum the kernel switches IPv6 off on the link; fragments are the lesser evil.
  const carriesIpv6 = [...settings.Address, ...settings.AllowedIPs].some((cidr) => familyOf(cidr) === 6);
  return (
    settings.MTU ?? Math.max(Math.min(path.mtu - OVERHEAD_BYTES, theirs), carriesIpv6 ? IPV6_MIN_MTU : IPV4_MIN_MTU)
  );
}
