import { type Endpoint, familyOf, isPrivate } from '../../common/address.ts';
import { type Alarm, createAlarm, now, within } from '../../common/async.ts';
import { PORT_MAPPING } from '../../common/durations.ts';
import { type Log, orLog } from '../../common/report.ts';
import type { Tasks } from '../../common/tasks.ts';
import type { HostQueries } from '../../host/queries.ts';
import { TAILSCALE_MARK } from '../../routing/numbers.ts';
import { natPmp, pcp } from './pcp.ts';
import { addressTowards, type MappingProtocol, type MappingRequest, type RouterMapping } from './protocol.ts';
import type { PermanentMapping, SavedMappings } from './saved.ts';
import { upnp } from './upnp.ts';

/** Stands for the internet in a route lookup. Nothing is sent to it. */
const FAR_AWAY = '203.0.113.1';

/** The ports that their gateways have mapped for us. Each is renewed while a punch or a tunnel wants it. */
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
  readonly gateway: string;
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

  /** The router that a port's packets leave by. One with a public address is a provider's, and not a NAT of ours. */
  async function gatewayOf(sourcePort: number): Promise<string | undefined> {
    const flow = { to: FAR_AWAY, sourcePort, mark: TAILSCALE_MARK.value };
    const gateway = (await queries.wayOut(flow).catch(orLog(log, 'find the gateway')))?.gateway;
    return gateway && familyOf(gateway) === 4 && isPrivate(gateway) ? gateway : undefined;
  }

  async function requestFor(
    gateway: string,
    port: number,
    outerPort: number,
    seconds: number,
  ): Promise<MappingRequest> {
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
    const gateway = await gatewayOf(port);
    if (!gateway || (gateway === silent.gateway && now() < silent.until)) return undefined;
    const request = await requestFor(gateway, port, earlier?.outer.port ?? port, PORT_MAPPING.lifetimeMs / 1000);
    const tryOne = async (protocol: MappingProtocol): Promise<Lease> => {
      const mapping = await protocol(request);
      if (!mapping?.outer.port) throw new Error('the router gave no mapping');
      lastToMap = gateway;
      return { ...mapping, protocol, gateway };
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
    if (!lease && permanentOn(port).length === 0) return;
    // By now the port is bound to no uplink, so the gateway of any may be the one that has its mapping.
    const gateways = [await gatewayOf(port), ...(await queries.hostRoutes()).map(({ gateway }) => gateway)];
    for (const mapping of permanentOn(port).filter(({ gateway }) => gateways.includes(gateway))) {
      await upnp({ ...(await requestFor(mapping.gateway, port, mapping.outerPort, 0)), ...mapping });
      await saved.forget(mapping);
    }
    if (lease && gateways.includes(lease.gateway))
      await lease.protocol(await requestFor(lease.gateway, port, lease.outer.port, 0));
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
