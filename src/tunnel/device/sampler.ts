import { coalesce, now, withinRunningTime } from '../../common/async.ts';
import { LIVENESS } from '../../common/durations.ts';
import { hostFailure } from '../../common/errors.ts';
import type { LinkCounters } from '../../host/counters.ts';
import type { DeviceState } from '../../host/wireguard/device.ts';
import type { Sample, TaskResults, Totals } from '../control/events.ts';
import { HEARTBEAT_BYTES } from '../control/liveness.ts';
import type { Platform } from '../platform.ts';
import type { Tunnel } from '../state/tunnel.ts';

/** Reads tunnels' counters, whichever WireGuard backend they have. */
export class Sampler {
  /** The last answer of each wireguard-go, with the sample that it was part of. */
  private readonly recent = new WeakMap<Tunnel, { device: DeviceState; sample: Sample; freshUntil: number }>();
  private readonly asked = new Set<string>();

  constructor(
    private readonly platform: Pick<Platform, 'queries' | 'wireguard'>,
    private readonly read: (tunnel: Tunnel) => Promise<DeviceState | undefined>,
  ) {}

  /** All the tunnels that are sampled at the same moment share one read of the links' counters. */
  private readonly readLinks = coalesce(async () => {
    const names = new Set(this.asked);
    this.asked.clear();
    return this.platform.queries.counters(names);
  });

  /** `probes` are the bytes of the daemons' own probes, which must not pass for traffic. */
  async sample(tunnel: Tunnel, probes: Totals): Promise<TaskResults['read-counters']> {
    this.asked.add(tunnel.interface);
    const link = (await this.readLinks()).get(tunnel.interface);
    if (link && tunnel.backend === 'kernel') return kernelSample(link, probes);
    const sample = link && (await this.userspaceSample(tunnel, link, probes));
    return sample ?? ((await this.platform.wireguard.hasCrashed(tunnel.interface)) ? 'crashed' : 'deleted');
  }

  /** WireGuard's byte counters as they are now. Both backends count the same bytes. */
  async totals(tunnel: Tunnel): Promise<Totals> {
    const { interface: name, backend } = tunnel;
    const counters =
      backend === 'kernel' ? this.platform.queries.counters(new Set([name])).get(name) : await this.read(tunnel);
    if (!counters) throw hostFailure(`read the interface ${name}`, 'it has gone');
    return { sent: counters.txBytes, received: counters.rxBytes };
  }

  lastAnswer(tunnel: Tunnel): DeviceState | undefined {
    return this.recent.get(tunnel)?.device;
  }

  /** Makes the next sample ask wireguard-go, even if the link is idle. */
  expectChange(tunnel: Tunnel): void {
    const last = this.recent.get(tunnel);
    if (last) last.freshUntil = 0;
  }

  /** A tun link counts only what is inside the tunnel, so heartbeats show only in wireguard-go's own counters. */
  private async userspaceSample(
    tunnel: Tunnel,
    link: LinkCounters,
    probes: Totals,
  ): Promise<Sample | 'hung' | undefined> {
    const traffic = { dataIn: link.rxBytes - probes.received, dataOut: link.txBytes - probes.sent };
    const last = this.recent.get(tunnel);
    const isIdle = last?.sample.dataIn === traffic.dataIn && last.sample.dataOut === traffic.dataOut;
    if (isIdle && now() < last.freshUntil) return last.sample;
    const reading = this.read(tunnel).then((device) => ({ device }));
    const answer = await withinRunningTime(LIVENESS.hungAfterMs, reading);
    if (!answer) return 'hung';
    const { device } = answer;
    if (!device) return undefined;
    const sample = { heard: device.rxBytes, sent: device.txBytes, ...traffic, countsHandshakes: false };
    this.recent.set(tunnel, { device, sample, freshUntil: now() + LIVENESS.idleUserspacePollMs });
    return sample;
  }
}

/** A kernel link counts every WireGuard message, and a heartbeat is one with nothing but its overhead. */
function kernelSample({ rxBytes, rxPackets, txBytes, txPackets }: LinkCounters, probes: Totals): Sample {
  return {
    heard: rxBytes,
    sent: txBytes,
    dataIn: rxBytes - rxPackets * HEARTBEAT_BYTES - probes.received,
    dataOut: txBytes - txPackets * HEARTBEAT_BYTES - probes.sent,
    countsHandshakes: true,
  };
}
