import { type Endpoint, isPrivate } from '../../common/address.ts';
import { type Alarm, createAlarm, now, within } from '../../common/async.ts';
import type { Tasks } from '../../common/tasks.ts';
import type { Survey } from '../../host/survey.ts';
import { natPmp, pcp } from './pcp.ts';
import { addressTowards, type Grant, type MappingProtocol } from './protocol.ts';
import { upnp } from './upnp.ts';

const LIFETIME_SECONDS = 3600;
const SOONEST_RENEWAL_MS = 5000;
const HEAD_START_MS = 200;
const RETRY_MS = 60_000;
/** A gateway that has answered nothing is left alone for this long. */
const MUTE_FOR_MS = 60_000;

/** The ports that the default gateway has mapped for us. Each is renewed while a punch or a tunnel wants it. */
export interface Mappings {
  /** For a punch. Never rejects. */
  request(port: number): Promise<Endpoint | undefined>;
  release(port: number): void;
  /** The ports that tunnels want. */
  follow(ports: readonly number[]): void;
}

export const NO_MAPPINGS: Mappings = {
  request: async () => undefined,
  release: () => undefined,
  follow: () => undefined,
};

interface Lease extends Grant {
  readonly protocol: MappingProtocol;
}

export function createMappings(survey: Pick<Survey, 'gateway'>, tasks: Tasks): Mappings {
  const tended = new Map<number, { readonly alarm: Alarm; lease: Promise<Lease | undefined> }>();
  const forPunches = new Set<number>();
  let forTunnels: readonly number[] = [];
  let mute = { gateway: '', until: 0 };
  const isWanted = (port: number): boolean => forPunches.has(port) || forTunnels.includes(port);

  async function ask(port: number, seconds: number, earlier?: Lease): Promise<Lease | undefined> {
    const gateway = await survey.gateway();
    // A gateway with a public address is a provider's router, not a NAT of ours.
    if (!gateway || !isPrivate(gateway) || (gateway === mute.gateway && now() < mute.until)) return undefined;
    const request = {
      gateway,
      client: await addressTowards(gateway),
      port,
      outerPort: earlier?.outer.port ?? port,
      seconds,
    };
    const tryOne = async (protocol: MappingProtocol): Promise<Lease> => {
      const grant = await protocol(request);
      if (!grant?.outer.port) throw new Error('no mapping');
      return { ...grant, protocol };
    };
    if (earlier) return tryOne(earlier.protocol);
    // A router is silent about the protocols that it lacks, so each gets only a short head start on the next.
    const attempts: Promise<Lease>[] = [];
    for (const protocol of [pcp, natPmp, upnp]) {
      attempts.push(tryOne(protocol));
      const first = Promise.any(attempts).catch(() => undefined);
      const lease = await (protocol === upnp ? first : within(HEAD_START_MS, first));
      if (lease) return lease;
    }
    mute = { gateway, until: now() + MUTE_FOR_MS };
    return undefined;
  }

  async function tend(
    port: number,
    entry: { readonly alarm: Alarm; lease: Promise<Lease | undefined> },
  ): Promise<void> {
    for (let lease = await entry.lease, askedAt = now(); ; ) {
      if (!isWanted(port)) {
        tended.delete(port);
        if (lease) await ask(port, 0, lease).catch(() => undefined);
        return;
      }
      const due =
        askedAt + (lease ? Math.max(Math.min(lease.seconds, LIFETIME_SECONDS) * 500, SOONEST_RENEWAL_MS) : RETRY_MS);
      if (now() < due) await entry.alarm.sleep(due - now(), tasks.signal);
      else {
        entry.lease = ask(port, LIFETIME_SECONDS, lease).catch(() => undefined);
        [lease, askedAt] = [await entry.lease, now()];
      }
    }
  }

  function obtain(port: number): Promise<Lease | undefined> {
    const entry = tended.get(port) ?? {
      alarm: createAlarm(),
      lease: ask(port, LIFETIME_SECONDS).catch(() => undefined),
    };
    if (!tended.has(port)) {
      tended.set(port, entry);
      tasks.run(() => tend(port, entry));
    }
    return entry.lease;
  }

  return {
    async request(port) {
      forPunches.add(port);
      return (await obtain(port))?.outer;
    },
    release(port) {
      forPunches.delete(port);
      tended.get(port)?.alarm.ring();
    },
    follow(ports) {
      forTunnels = ports;
      for (const port of ports) void obtain(port);
      for (const [port, { alarm }] of tended) if (!isWanted(port)) alarm.ring();
    },
  };
}
