import { type Endpoint, isPrivate } from '../../common/address.ts';
import { type Alarm, createAlarm, now, within } from '../../common/async.ts';
import { PORT_MAPPING } from '../../common/durations.ts';
import { type Log, orLog } from '../../common/report.ts';
import type { Tasks } from '../../common/tasks.ts';
import type { HostQueries } from '../../host/queries.ts';
import { natPmp, pcp } from './pcp.ts';
import { addressTowards, type MappingProtocol, type MappingRequest, type RouterMapping } from './protocol.ts';
import type { PermanentMapping, SavedMappings } from './saved.ts';
import { upnp } from './upnp.ts';

/** The ports that the default gateway has mapped for us. Each is renewed while a punch or a tunnel wants it. */
export interface Mappings {
  /** Maps a port for a punch. It always asks the router, which may have forgotten an earlier mapping. Never rejects. */
  request(port: number): Promise<Endpoint | undefined>;
  /** The punch no longer needs the port. */
  release(port: number): void;
  /** Sets the ports that tunnels need. The permanent mappings that an earlier daemon left for others are removed. */
  follow(ports: readonly number[]): void;
}

export const NO_MAPPINGS: Mappings = {
  request: async () => undefined,
  release: () => undefined,
  follow: () => undefined,
};

interface Lease extends RouterMapping {
  readonly protocol: MappingProtocol;
}

interface Mapping {
  readonly alarm: Alarm;
  lease: Promise<Lease | undefined>;
  askedAt: number;
}

export function createMappings(queries: HostQueries, saved: SavedMappings, tasks: Tasks, log: Log): Mappings {
  const mappings = new Map<number, Mapping>();
  const forPunches = new Set<number>();
  let forTunnels: readonly number[] = [];
  let silent = { gateway: '', until: 0 };
  /** The last gateway that mapped a port. If it goes silent, it may only be restarting. */
  let lastToMap: string | undefined;
  const permanentOn = (port: number): PermanentMapping[] => saved.permanent().filter((each) => each.port === port);
  const isWanted = (port: number): boolean => forPunches.has(port) || forTunnels.includes(port);

  /** Undefined if there is no gateway to ask. */
  async function requestFor(port: number, outerPort: number, seconds: number): Promise<MappingRequest | undefined> {
    const gateway = await queries.gateway();
    // A gateway with a public address is a provider's router, not a NAT of ours.
    if (!gateway || !isPrivate(gateway) || (gateway === silent.gateway && now() < silent.until)) return undefined;
    const client = await addressTowards(gateway);
    const onPermanent = (outerPort: number): Promise<void> => saved.add({ gateway, client, port, outerPort });
    return {
      gateway,
      client,
      port,
      outerPort,
      seconds,
      nonce: await saved.nonceFor(gateway, client, port),
      onPermanent,
      log,
    };
  }

  async function ask(port: number, earlier?: Lease): Promise<Lease | undefined> {
    const request = await requestFor(port, earlier?.outer.port ?? port, PORT_MAPPING.lifetimeMs / 1000);
    if (!request) return undefined;
    const { gateway } = request;
    const tryOne = async (protocol: MappingProtocol): Promise<Lease> => {
      const mapping = await protocol(request);
      if (!mapping?.outer.port) throw new Error('the router gave no mapping');
      lastToMap = gateway;
      return { ...mapping, protocol };
    };
    const renewed = earlier && (await tryOne(earlier.protocol).catch(orLog(log, `renew the mapping of port ${port}`)));
    if (renewed) return renewed;
    // A router is silent about the protocols that it lacks, so each gets only a short head start on the next.
    const attempts: Promise<Lease>[] = [];
    for (const protocol of [pcp, natPmp, upnp]) {
      attempts.push(tryOne(protocol));
      const first = Promise.any(attempts).catch(orLog(log, `map port ${port} by ${protocol.name}`));
      const lease = await (protocol === upnp ? first : within(PORT_MAPPING.headStartMs, first));
      if (lease) return lease;
    }
    if (gateway !== lastToMap && forTunnels.length === 0)
      silent = { gateway, until: now() + PORT_MAPPING.silentGatewayPauseMs };
    return undefined;
  }

  async function remove(port: number, lease: Lease | undefined): Promise<undefined> {
    const permanent = permanentOn(port);
    const request = (lease || permanent.length > 0) && (await requestFor(port, lease?.outer.port ?? port, 0));
    if (!request) return;
    for (const mapping of permanent.filter(({ gateway }) => gateway === request.gateway)) {
      await upnp({ ...request, ...mapping });
      await saved.forget(mapping);
    }
    await lease?.protocol(request);
  }

  function renew(port: number, entry: Mapping): void {
    entry.askedAt = now();
    entry.lease = entry.lease.then((earlier) => ask(port, earlier)).catch(orLog(log, `map port ${port}`));
  }

  async function keepRenewing(port: number, entry: Mapping): Promise<void> {
    for (;;) {
      const asked = entry.lease;
      const lease = await asked;
      if (asked !== entry.lease) continue;
      if (!isWanted(port)) {
        // A punch that wants the port meanwhile queues its request behind this.
        const removal = remove(port, lease).catch(orLog(log, `remove the mapping of port ${port}`));
        entry.lease = removal;
        await removal;
        if (entry.lease !== removal || isWanted(port)) continue;
        if (permanentOn(port).length === 0) return void mappings.delete(port);
        await entry.alarm.sleep(PORT_MAPPING.retryMs, tasks.signal);
        continue;
      }
      const due = entry.askedAt + (lease ? renewalMs(lease) : PORT_MAPPING.retryMs);
      if (now() >= due) renew(port, entry);
      else
        await entry.alarm.sleep(due - now(), tasks.signal).catch((error: unknown) => {
          // A daemon that stops just after a tunnel has gone still removes its mapping.
          if (isWanted(port)) throw error;
        });
    }
  }

  function track(port: number): Mapping {
    const entry = { alarm: createAlarm(), lease: Promise.resolve(undefined), askedAt: 0 };
    mappings.set(port, entry);
    tasks.run(() => keepRenewing(port, entry));
    return entry;
  }

  function obtain(port: number): Promise<Lease | undefined> {
    const entry = mappings.get(port) ?? track(port);
    renew(port, entry);
    entry.alarm.ring();
    return entry.lease;
  }

  return {
    async request(port) {
      forPunches.add(port);
      return (await obtain(port))?.outer;
    },
    release(port) {
      forPunches.delete(port);
      mappings.get(port)?.alarm.ring();
    },
    follow(ports) {
      forTunnels = ports;
      for (const port of ports) if (!mappings.has(port)) void obtain(port);
      for (const [port, { alarm }] of mappings) if (!isWanted(port)) alarm.ring();
      for (const { port } of saved.permanent()) if (!mappings.has(port)) track(port);
    },
  };
}

/** A mapping is renewed halfway through its life, as RFC 6886 asks. */
function renewalMs({ seconds }: Lease): number {
  return Math.max(Math.min(seconds * 1000, PORT_MAPPING.lifetimeMs) / 2, PORT_MAPPING.soonestRenewalMs);
}
