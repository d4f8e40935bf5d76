import { randomInt } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import { type Endpoint, FAMILIES, type Family, familyOf, parseAddress, splitHostPort } from '../common/address.ts';
import { within } from '../common/async.ts';
import { STUN } from '../common/durations.ts';
import { toWirescaleError, WirescaleError } from '../common/errors.ts';
import type { PortRange } from '../common/ports.ts';
import { type Log, orLog } from '../common/report.ts';
import type { Stats } from '../common/stats.ts';
import type { HostQueries, LocalAddress } from '../host/queries.ts';
import { failureFor, type Reconcile } from '../host/reconciler.ts';
import type { Route } from '../routing/model.ts';
import { OUTER_MARK } from '../routing/numbers.ts';
import type { Egress, OwnPort } from '../routing/own-packets.ts';
import type { Uplinks } from '../routing/uplinks.ts';
import type { Peer } from '../tailnet/identity.ts';
import type { StunServer } from '../tailnet/stun-servers.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import { createFlowBudget, type FlowBudget } from './flow-budget.ts';
import type { Mappings } from './mapping/mappings.ts';
import { discoverByStun } from './stun-discovery.ts';
import type { OpenUdpSocket, UdpSocket } from './udp.ts';

const PORT_TRIES = 200;
/** Where `openMany` starts. Few ports are in use below the ephemeral range, so one rule can cover the whole block. */
const BLOCK_STARTS = [16_384, 32_000] as const;

/** What a punch needs from the host and the tailnet. Packets sent from these sockets never enter a tunnel. */
export interface Network {
  /** With null, the port comes from daemon.ini's range if there is one, and otherwise from the kernel. */
  openSocket(port: number | null, egress?: Egress): Promise<UdpSocket>;
  openMany(count: number, egress?: Egress): Promise<UdpSocket[]>;
  /** Removes the host's rules for sockets that are now closed. It never rejects, so it cannot hide another error. */
  tidy(): Promise<void>;
  readonly hasPortRange: boolean;
  readonly stats: Stats;
  /** Undefined if root has switched the hard-NAT punch off. */
  readonly budget: FlowBudget | undefined;
  readonly mappings: Pick<Mappings, 'request' | 'release'>;
  localAddresses(): Promise<LocalAddress[]>;
  uplinks(): Uplinks;
  hostRoutes(): Promise<Route[]>;
  routeMtu(to: string, from: OwnPort): Promise<number>;
  stunServers(): Promise<Endpoint[]>;
  /** Whether the links of that entry of `uplinks` reach the internet. */
  stunAnswersBy(uplink: string): Promise<boolean>;
  /** The addresses at which Tailscale has reached the peer, or would try to. */
  tailscaleViewOf(peer: Peer): Promise<string[]>;
  /** Empty if the name does not resolve. */
  lookUp(hostAndPort: string): Promise<Endpoint[]>;
}

interface Dependencies {
  readonly openUdpSocket: OpenUdpSocket;
  readonly queries: HostQueries;
  readonly tailnet: Tailnet;
  readonly mappings: Mappings;
  /** The reconciler keeps the packets of these ports out of every tunnel. */
  readonly ports: Set<OwnPort>;
  readonly uplinks: () => Uplinks;
  readonly reconcile: Reconcile;
  readonly portRange: PortRange | null;
  readonly punchesHardNat: boolean;
  readonly stats: Stats;
  readonly log: Log;
}

export function createNetwork(dependencies: Dependencies): Network {
  const { queries, tailnet, mappings, ports, uplinks, reconcile, portRange, stats, log } = dependencies;
  /** The tests under way, which all tunnels share. */
  const stunTests = new Map<string, Promise<boolean>>();

  /** The port counts among `ports` until the socket is closed. */
  async function open(port: number, egress: Egress, families: readonly Family[] = FAMILIES): Promise<UdpSocket> {
    const socket = await dependencies.openUdpSocket(port, families, egress.fwMark ?? OUTER_MARK, log);
    const own = { ...egress, port: socket.port, isProbing: true };
    ports.add(own);
    function close(): Promise<void> {
      ports.delete(own);
      return socket.close();
    }
    return { ...socket, close };
  }

  /** Adds the rules that keep these sockets' packets out of every tunnel. Closes the sockets if that fails. */
  async function bypassTunnels(sockets: readonly UdpSocket[]): Promise<void> {
    try {
      const failure = failureFor(await reconcile());
      if (failure) throw failure;
    } catch (error) {
      await Promise.all(sockets.map((socket) => socket.close()));
      throw error;
    }
  }

  async function openFreePort(egress: Egress): Promise<UdpSocket> {
    const [first, last] = portRange ?? [0, 0];
    const size = last - first + 1;
    const offset = randomInt(size);
    for (let tries = 0; tries < (portRange ? Math.min(size, PORT_TRIES) : PORT_TRIES); tries++) {
      const socket = await open(first + ((offset + tries) % size), egress).catch(unlessPortInUse);
      if (socket) return socket;
    }
    throw new WirescaleError('port-in-use', `Every UDP port from ${first} to ${last} is in use.`, {
      hint: 'Widen "ports" in /etc/wirescale/daemon.ini: each tunnel needs one.',
    });
  }

  async function resolve({ host, port }: StunServer): Promise<Endpoint[]> {
    const answers = await within(STUN.lookupMs, lookup(host, { all: true })).catch(orLog(log, `look up ${host}`));
    return (answers ?? [])
      .flatMap((answer) => parseAddress(answer.address) ?? [])
      .map((address) => ({ address, port }));
  }

  async function testByStun(uplink: string): Promise<boolean> {
    // Tunnels may be using every port of daemon.ini's range, so this one comes from the kernel.
    const socket = await open(0, { uplink }, [4]);
    try {
      await bypassTunnels([socket]);
      return (await discoverByStun(socket, await network.stunServers())).length > 0;
    } finally {
      await socket.close();
      await network.tidy();
    }
  }

  const network: Network = {
    async openSocket(port, egress = {}) {
      const socket = await (port ? open(port, egress) : openFreePort(egress));
      await bypassTunnels([socket]);
      return socket;
    },
    async openMany(count, egress = {}) {
      const start = randomInt(...BLOCK_STARTS);
      // If some cannot be opened, for want of ports or descriptors, the punch only has slightly worse odds.
      const attempts = Array.from({ length: count }, (_, index) =>
        open(start + index, egress, [4]).catch(orLog(log, 'open a socket for a punch')),
      );
      const sockets = (await Promise.all(attempts)).filter((socket) => socket !== undefined);
      await bypassTunnels(sockets);
      return sockets;
    },
    tidy: async () => void (await reconcile().catch(orLog(log, 'remove the rules of a punch', 'warn'))),
    hasPortRange: portRange !== null,
    budget: dependencies.punchesHardNat ? createFlowBudget() : undefined,
    mappings,
    stats,
    localAddresses: () => queries.localAddresses(),
    uplinks,
    hostRoutes: () => queries.hostRoutes(),
    routeMtu: async (to, { port, fwMark }) =>
      (await queries.wayOut({ to, sourcePort: port, mark: fwMark ?? OUTER_MARK })).mtu,
    stunAnswersBy(uplink) {
      const test = stunTests.get(uplink) ?? testByStun(uplink).finally(() => stunTests.delete(uplink));
      stunTests.set(uplink, test);
      return test;
    },
    async stunServers() {
      const servers = await Promise.all((await tailnet.stunServers()).map(resolve));
      return servers.flatMap((endpoints) => endpoints.find(({ address }) => familyOf(address) === 4) ?? []);
    },
    tailscaleViewOf: (peer) => tailnet.addressesOutside(peer),
    lookUp: async (hostAndPort) => {
      const parts = splitHostPort(hostAndPort);
      return parts ? (await resolve(parts)).slice(0, 4) : [];
    },
  };
  return network;
}

function unlessPortInUse(error: unknown): undefined {
  if (toWirescaleError(error).code !== 'port-in-use') throw error;
}
