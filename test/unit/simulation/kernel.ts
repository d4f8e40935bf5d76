import { contains } from '../../../src/common/address.ts';
import { publicKeyOf } from '../../../src/common/keys.ts';
import { pause } from './clock.ts';
import type { Internet } from './internet.ts';

const SIZES = { initiation: 148, response: 92, keepalive: 32, data: 128 };
const isFrom = (network, address: string) => network === `${address}/32` || contains(network, address);
const zeroes = () => ({ rxBytes: 0, rxPackets: 0, txBytes: 0, txPackets: 0 });

/** What a data message carries: a source address, and what to do on arrival at the device of that name. */
export interface Payload {
  from: string;
  bytes: number;
  /** A burst of equal packets travels as one. */
  count: number;
  arrive(device: string, count: number): void;
}

/** As much of a WireGuard device as the daemon can observe: handshakes and their rate limit, keepalives, roaming. */
class Device {
  listenPort = 0;
  mtu = 1420;
  endpoint;
  presharedKey: string;
  allowedIps: string[] = [];
  lastHandshake = 0;
  /** Packets that came after the session had expired. */
  unsent = 0;
  /** Of every message, as the kernel's link counts, and of the traffic alone, as a tun link does. */
  counters = zeroes();
  tunCounters = zeroes();
  /** Its wireguard-go has had a SIGSTOP. */
  isStopped = false;
  /** Every change to its AllowedIPs fails. */
  refusesAllowedIps = false;
  ownKey: string;
  private peerKey: string;
  private keepalive = 0;
  private initiatedAt = Number.NEGATIVE_INFINITY;
  private readonly timers: Record<string, NodeJS.Timeout> = {};

  constructor(
    private readonly kernel: Kernel,
    private readonly name: string,
  ) {}

  change({ privateKey, listenPort, peer }) {
    if (peer?.addAllowedIps && this.refusesAllowedIps) throw new Error('no buffer space');
    if (privateKey) [this.ownKey, this.initiatedAt] = [publicKeyOf(privateKey), Number.NEGATIVE_INFINITY];
    if (listenPort !== undefined) {
      this.kernel.unbind(this.listenPort);
      this.listenPort = this.kernel.bind(listenPort, (packet, from) => this.receive(packet, from));
    }
    if (!peer) return;
    this.peerKey ??= peer.publicKey;
    // A network belongs to one peer at a time.
    const kept = peer.replacesAllowedIps ? [] : this.allowedIps.filter((each) => !peer.addAllowedIps?.includes(each));
    this.allowedIps = peer.publicKey === this.peerKey ? [...kept, ...(peer.addAllowedIps ?? [])] : kept;
    this.presharedKey = peer.presharedKey ?? this.presharedKey;
    this.endpoint = peer.endpoint ?? this.endpoint;
    if (peer.keepalive === undefined) return;
    const isSwitchedOn = !this.keepalive && peer.keepalive;
    this.keepalive = peer.keepalive;
    if (isSwitchedOn) this.send('keepalive');
  }

  send(kind: 'keepalive' | 'data', payload?: Payload) {
    if (this.isStopped) return;
    const age = Date.now() - this.lastHandshake;
    if (age < 180_000) this.transmit(kind, payload);
    else if (this.lastHandshake) this.unsent++;
    if (age > 120_000) this.initiate();
  }

  destroy() {
    this.kernel.unbind(this.listenPort);
    Object.values(this.timers).forEach(clearTimeout);
  }

  private initiate() {
    if (Date.now() - this.initiatedAt < 5000) return;
    this.initiatedAt = Date.now();
    this.transmit('initiation');
    this.after('retry', 5100, () => this.initiate());
  }

  private transmit(kind, payload?: Payload) {
    if (!this.endpoint || this.isStopped) return;
    this.count('tx', kind, payload);
    if (kind !== 'initiation') clearTimeout(this.timers.passive);
    const { ownKey: key, presharedKey } = this;
    this.kernel.send(this.listenPort, this.endpoint, { kind, key, presharedKey, payload }, this.sizeOf(kind, payload));
  }

  private receive({ kind, key, presharedKey, payload }, from) {
    if (!kind || key !== this.peerKey || this.isStopped) return;
    if (kind === 'initiation' && presharedKey !== this.presharedKey) return;
    this.count('rx', kind, payload);
    this.endpoint = from;
    if (kind === 'data') this.after('passive', 10_000, () => this.send('keepalive'));
    if (payload && this.allowedIps.some((network) => isFrom(network, payload.from)))
      payload.arrive(this.name, payload.count);
    if (kind !== 'initiation' && kind !== 'response') return;
    this.lastHandshake = Date.now();
    clearTimeout(this.timers.retry);
    this.transmit(kind === 'initiation' ? 'response' : 'keepalive');
  }

  private sizeOf(kind, payload?: Payload) {
    if (!payload) return SIZES[kind];
    // Padding stops at the link's MTU, but a packet that is spliced in may be larger than that.
    return SIZES.keepalive + Math.min(Math.max(this.mtu, payload.bytes), 16 * Math.ceil(payload.bytes / 16));
  }

  private count(direction, kind, payload?: Payload) {
    const count = payload?.count ?? 1;
    const add = (counters, bytes: number) => {
      counters[`${direction}Packets`] += count;
      counters[`${direction}Bytes`] += count * bytes;
    };
    add(this.counters, this.sizeOf(kind, payload));
    if (kind === 'data') add(this.tunCounters, payload?.bytes ?? SIZES.data);
    if (this.keepalive) this.after('persistent', this.keepalive * 1000, () => this.send('keepalive'));
  }

  private after(name, ms, action) {
    clearTimeout(this.timers[name]);
    this.timers[name] = setTimeout(action, ms);
  }
}

/** The WireGuard devices and UDP ports of a simulated host, which outlive its daemon. */
export class Kernel {
  readonly devices = new Map<string, Device>();
  /** The devices whose wireguard-go was killed, and left its socket behind. */
  readonly crashed = new Set<string>();
  backendName: 'kernel' | 'userspace' = 'kernel';
  private nextPort: number;

  constructor(
    private readonly internet: Internet,
    private readonly hostName: string,
    readonly address: string,
    firstPort: number,
  ) {
    this.nextPort = firstPort;
  }

  bind(wanted: number, listener) {
    const port = wanted || this.nextPort++;
    this.internet.listeners.set(`${this.address}:${port}`, listener);
    return port;
  }

  unbind(port: number) {
    this.internet.listeners.delete(`${this.address}:${port}`);
  }

  send(port: number, to, packet, size = packet.length) {
    this.internet.send({ address: this.address, port }, to, packet, this.hostName, size + 28);
  }

  remove(name: string) {
    this.devices.get(name)?.destroy();
    this.devices.delete(name);
    this.crashed.delete(name);
  }

  killWireGuardGo(name: string) {
    this.remove(name);
    this.crashed.add(name);
  }

  countersOf(name: string) {
    return this.devices.get(name)?.[this.backendName === 'kernel' ? 'counters' : 'tunCounters'];
  }

  private async reach(name: string) {
    const device = this.devices.get(name);
    for (let waited = 0; device?.isStopped; waited += 500) {
      if (waited >= 10_000) throw new Error('wireguard-go does not answer');
      await pause(500);
    }
    return device;
  }

  private async change(name: string, change) {
    const device = await this.reach(name);
    if (!device) throw Object.assign(new Error('no such device'), { code: 'ENODEV' });
    device.change(change);
  }

  readonly backend = {
    create: async (name) => void this.devices.set(name, new Device(this, name)),
    start: async (name, mtu) => void Object.assign(this.devices.get(name) ?? {}, { mtu }),
    change: (name, change) => this.change(name, change),
    cycleKeepalive: async (name, publicKey, values) => {
      for (const keepalive of values) await this.change(name, { peer: { publicKey, keepalive } });
    },
    read: async (name) => {
      const device = await this.reach(name);
      if (!device) return undefined;
      const { listenPort, endpoint, presharedKey, lastHandshake, ownKey, counters } = device;
      return { listenPort, endpoint, presharedKey, lastHandshake, ...counters, hasPeer: true, publicKey: () => ownKey };
    },
  };
}
