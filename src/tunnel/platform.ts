import type { connect } from 'node:net';
import type * as z from 'zod/mini';
import type { Endpoint } from '../common/address.ts';
import type { Log } from '../common/report.ts';
import type { Stats } from '../common/stats.ts';
import type { Store } from '../common/store.ts';
import type { Tasks } from '../common/tasks.ts';
import type { DaemonSettings } from '../config/daemon-file.ts';
import type { PeerFile } from '../config/load-peer.ts';
import type * as dns from '../host/dns.ts';
import type { Accepts } from '../host/firewall/accepts.ts';
import type { Netfilter } from '../host/firewall/netfilter.ts';
import type { RunHook } from '../host/hooks.ts';
import type { HostQueries } from '../host/queries.ts';
import type { Reconcile } from '../host/reconciler.ts';
import type { RoutingWatch } from '../host/routing-watch.ts';
import type { SpliceSupport } from '../host/splice/support.ts';
import type { ReadTailscaleLink } from '../host/splice/tailscale-link.ts';
import type { Units } from '../host/units.ts';
import type { WireGuard } from '../host/wireguard/backends.ts';
import type { Dial } from '../protocol/dial.ts';
import type { HostSnapshot, WantedState } from '../routing/model.ts';
import type { OwnPort } from '../routing/own-packets.ts';
import type { Peer } from '../tailnet/identity.ts';
import type { LocalApi } from '../tailnet/local-api.ts';
import type { Pins } from '../tailnet/pins.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import type { Mappings } from '../traversal/mapping/mappings.ts';
import type { Network } from '../traversal/network.ts';
import type { Takeovers } from '../traversal/takeover.ts';

/** Works out the wanted state of the host. `punchPorts` are the UDP ports of the punches under way. */
export type Planner = (snapshot: HostSnapshot, punchPorts: readonly OwnPort[]) => WantedState;

export interface ProbeSocket {
  send(data: Buffer, to: string): Promise<void>;
  close(): void;
}

/**
 * All that the daemon's logic knows of the world outside its process. daemon/platform.ts opens the real one, and the
 * unit tests run the same logic on a simulated one, in virtual time.
 */
export interface Platform {
  readonly settings: () => DaemonSettings;
  readonly log: Log;
  readonly tasks: Tasks;
  readonly stats: Stats;

  readonly api: LocalApi;
  readonly tailnet: Tailnet;
  readonly pins: Pins;
  readonly dial: Dial;
  readonly network: Network;
  readonly mappings: Mappings;
  readonly takeovers: Takeovers;
  /** For test connections and measurements. */
  readonly connect: typeof connect;
  /** Binds UDP port 642 of that address. It sends to the same port. */
  openProbeSocket(address: string, onMessage: (data: Buffer, from: Endpoint) => void): Promise<ProbeSocket>;

  readonly queries: HostQueries;
  readonly reconcile: Reconcile;
  readonly wireguard: WireGuard;
  readonly netfilter: Netfilter;
  readonly accepts: Accepts;
  readonly routing: RoutingWatch;
  readonly units: Units;
  readonly spliceSupport: SpliceSupport;
  readonly readTailscaleLink: ReadTailscaleLink;
  /** Calls back when our nftables table has been loaded from scratch, and so has no lease. */
  onTableEmptied(listener: () => void): void;
  /** Has the kernel grant that many times the usual lease. */
  renewLease(factor: number): Promise<void>;
  readonly dns: typeof dns;
  readonly runHook: RunHook;

  loadPeerFile(peer: Peer): Promise<PeerFile | undefined>;
  openStore<Item extends object>(folder: string, schema: z.ZodMiniType<Item>): Store<Item>;
  readonly files: {
    readOrEmpty(path: string): Promise<string>;
    write(path: string, content: string): Promise<void>;
    remove(path: string): Promise<unknown>;
  };
}
