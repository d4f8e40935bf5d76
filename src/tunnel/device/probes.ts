// UDP probes through a tunnel, between port 642 of its two inner addresses. They cross the splice as real traffic does.

import { type Endpoint, familyOf } from '../../common/address.ts';
import { createAlarm, now, sleep } from '../../common/async.ts';
import { SMALL_PROBE, TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import { orLog } from '../../common/report.ts';
import { CONTROL_PORT } from '../../routing/numbers.ts';
import type { Controllers } from '../control/controllers.ts';
import type { Platform, ProbeSocket } from '../platform.ts';
import type { Registry } from '../state/registry.ts';
import { isEstablished } from '../state/states.ts';
import { innerAddresses, type Tunnel } from '../state/tunnel.ts';

/** An opener gets no echo. Sending it makes this host's stateful firewall admit the peer's probes, as replies. */
const KIND = { opener: 0, request: 1, echo: 2 } as const;
/** Where each field starts. The rest of a probe is padding. */
const FIELD = { kind: 0, tunnel: 1, sentAt: 9, series: 17, echoSize: 21, end: 23 } as const;
const IP_AND_UDP_HEADERS = { 4: 28, 6: 48 } as const;

interface Usage {
  /** The probes' bytes, which are not traffic. */
  sent: number;
  received: number;
  /** What takes the echoes of each series that is under way. The controller gets those of series 0. */
  readonly series: Map<number, (rttMs: number) => void>;
}

interface Train {
  readonly size: number;
  /** The same as `size`, unless it is given. */
  readonly echoSize?: number;
  readonly count: number;
  readonly everyMs: number;
  readonly enough?: number;
}

export class Probes {
  /** By this host's address. */
  private readonly sockets = new Map<string, Promise<ProbeSocket>>();
  private readonly usage = new WeakMap<Tunnel, Usage>();
  private lastSeries = 0;

  constructor(
    private readonly platform: Platform,
    private readonly registry: Registry,
    private readonly controllers: Controllers,
  ) {
    registry.onChange(() => this.closeUnused());
  }

  bytesOf(tunnel: Tunnel): Usage {
    const usage = this.usage.get(tunnel) ?? { sent: 0, received: 0, series: new Map() };
    this.usage.set(tunnel, usage);
    return usage;
  }

  /** Without a size, it is an opener. A probe that cannot be sent is only logged, and counts as lost. */
  send(tunnel: Tunnel, size?: number, series = 0, echoSize = size ?? 0): void {
    const data = Buffer.alloc((size ?? SMALL_PROBE) - headersOf(tunnel));
    data.writeUInt8(size ? KIND.request : KIND.opener, FIELD.kind);
    data.write(tunnel.id, FIELD.tunnel, FIELD.sentAt - FIELD.tunnel, 'hex');
    data.writeDoubleBE(now(), FIELD.sentAt);
    data.writeUInt32BE(series, FIELD.series);
    data.writeUInt16BE(echoSize, FIELD.echoSize);
    this.transmit(tunnel, data);
  }

  /** Sends paced probes until `enough` have come back, and waits for stragglers. Gives the round trips of the echoes. */
  async exchange(
    tunnel: Tunnel,
    { size, echoSize, count, everyMs, enough = count }: Train,
    stragglersMs: number,
  ): Promise<number[]> {
    const { signal } = this.platform.tasks;
    const trips: number[] = [];
    const complete = createAlarm();
    const id = ++this.lastSeries;
    const { series } = this.bytesOf(tunnel);
    series.set(id, (rttMs) => trips.push(rttMs) >= enough && complete.ring());
    for (let sent = 0; sent < count && trips.length < enough && isEstablished(tunnel); sent++) {
      this.send(tunnel, size, id, echoSize);
      await complete.sleep(everyMs, signal);
    }
    // A slow path is still delivering for as long as echoes keep coming.
    for (let before = -1; trips.length > before && trips.length < enough; ) {
      before = trips.length;
      await complete.sleep(stragglersMs + Math.max(0, ...trips), signal);
      // If this process has stood still, the timer has fired ahead of the echoes that arrived meanwhile.
      await sleep(0, signal);
    }
    series.delete(id);
    return trips;
  }

  private transmit(tunnel: Tunnel, data: Buffer): void {
    if (!this.registry.has(tunnel)) return;
    const { from, to } = innerAddresses(tunnel);
    const socket = this.sockets.get(from) ?? this.open(from);
    this.bytesOf(tunnel).sent += data.length + headersOf(tunnel);
    socket.then((open) => open.send(data, to)).catch(orLog(this.platform.log, `probe ${tunnel.interface}`));
  }

  private open(address: string): Promise<ProbeSocket> {
    const socket = this.platform.openProbeSocket(address, (data, from) => this.receive(data, from));
    this.sockets.set(address, socket);
    // The address may be missing just now. The sender logs that, and the next probe tries again.
    socket.catch(() => this.sockets.delete(address));
    return socket;
  }

  private receive(data: Buffer, { address, port }: Endpoint): void {
    if (port !== CONTROL_PORT || data.length < FIELD.end) return;
    const id = data.toString('hex', FIELD.tunnel, FIELD.sentAt);
    const tunnel = this.registry.all().find((each) => each.id.startsWith(id));
    if (!tunnel?.theirs.addresses.includes(address)) return;
    const usage = this.bytesOf(tunnel);
    usage.received += data.length + headersOf(tunnel);
    const kind = data.readUInt8(FIELD.kind);
    const series = data.readUInt32BE(FIELD.series);
    const rttMs = now() - data.readDoubleBE(FIELD.sentAt);
    if (kind === KIND.request) this.transmit(tunnel, echoOf(data, headersOf(tunnel)));
    if (kind !== KIND.echo || !(rttMs >= 0)) return;
    if (series === 0) this.controllers.tell(tunnel, { type: 'echo', rttMs });
    else usage.series.get(series)?.(rttMs);
  }

  private closeUnused(): void {
    const used = new Set(this.registry.all().map((tunnel) => innerAddresses(tunnel).from));
    for (const [address, socket] of this.sockets) {
      if (used.has(address)) continue;
      this.sockets.delete(address);
      socket.then((open) => open.close(), orLog(this.platform.log, `open a socket on ${address}`));
    }
  }
}

/** An echo has the size that its request asks for, but outgrows that request only up to Tailscale's MTU. */
function echoOf(request: Buffer, headers: number): Buffer {
  const size = Math.min(request.readUInt16BE(FIELD.echoSize), Math.max(request.length + headers, TAILSCALE_MTU));
  const echo = Buffer.alloc(Math.max(size - headers, FIELD.end));
  request.copy(echo, 0, 0, FIELD.end);
  echo.writeUInt8(KIND.echo, FIELD.kind);
  return echo;
}

function headersOf(tunnel: Tunnel): number {
  return IP_AND_UDP_HEADERS[familyOf(innerAddresses(tunnel).to)];
}
