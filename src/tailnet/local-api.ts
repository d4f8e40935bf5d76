import * as z from 'zod/mini';
import { type Endpoint, parseEndpoint } from '../common/address.ts';
import { LOCAL_API } from '../common/durations.ts';
import { errnoOf, messageOf, WirescaleError } from '../common/errors.ts';
import { SNAP_TAILSCALE_SOCKET } from '../common/paths.ts';
import type { Log } from '../common/report.ts';
import { ask, follow, type Question, type Reply } from './http-client.ts';
import {
  type DerpMap,
  derpMapReply,
  type Prefs,
  pingReply,
  prefsReply,
  serveConfigReply,
  statusReply,
  type TailnetNode,
  type TailnetStatus,
  whoisReply,
} from './replies.ts';
import { checkShape, notUnderstood, UnknownShape } from './shapes.ts';
import { locateSocket } from './socket-path.ts';

/** Initial state, initial prefs, no private keys, peer changes. Old versions ignore the bits that they lack. */
const WATCH_MASK = 2 | 4 | 16 | 4096;
/** Initial state, initial netmap, no private keys. Tailscale refuses the netmap's bit from 1.104 on. */
const NETMAP_MASK = 2 | 8 | 16;

/** The list of a large tailnet's peers is not worth its memory. */
const MAX_REMEMBERED_BYTES = 16_384;

type PingReply = z.infer<typeof pingReply>;
const profilesReply = z.nullable(z.array(z.unknown()));
const busMessage = z.object({ NetMap: z.optional(z.unknown()) });

/** A netmap as it arrived. Parsing is most of the cost of reading one, so the caller can skip it if nothing changed. */
export interface RawNetmap {
  readonly bytes: Buffer;
  /** The result's shape is not checked. It is undefined if tailscaled has no netmap. */
  parse(): unknown;
}

export interface LocalApi {
  status(options: { peers: boolean }): Promise<TailnetStatus>;
  /** The node that owns a tailnet address, if any does. */
  whois(address: string): Promise<TailnetNode | undefined>;
  derpMap(): Promise<DerpMap>;
  prefs(): Promise<Prefs>;
  /** How many logins `tailscale switch` can choose from. */
  profileCount(): Promise<number>;
  /** Whether the node's tailscaled answers. This kind of ping ignores ACLs. */
  ping(address: string, timeoutMs: number): Promise<boolean>;
  /** Where the node's tailscaled answered from, if that was direct: not through DERP or a peer relay. */
  directEndpoint(address: string, timeoutMs: number): Promise<Endpoint | undefined>;
  /** Like `directEndpoint`, but gives 'relay' for an answer through a relay, and undefined only for no answer. */
  pathTo(address: string, timeoutMs: number): Promise<Endpoint | 'relay' | undefined>;
  /** Makes tailscaled reopen its UDP socket, on its configured port if that is free. */
  rebind(): Promise<void>;
  /** Has the live packet filter. The `debug-packet-filter-*` endpoints miss an update that changes only the filter. */
  netmap(): Promise<RawNetmap>;
  /** The TCP ports of `tailscale serve`. */
  servePorts(): Promise<number[]>;
  /** Calls back whenever something may have changed. Settles when tailscaled goes away. */
  watch(onChange: () => void, signal: AbortSignal): Promise<void>;
}

/** `log` is the daemon's; commands have none. */
export function createLocalApi(configuredSocket: string, log?: Log): LocalApi {
  const socketPath = locateSocket(configuredSocket);

  /** The last reply of each shape. Those that are polled seldom change, and then need not be parsed again. */
  const parsed = new Map<z.ZodMiniType, { body: Buffer; value: unknown }>();

  function exchange(method: Question['method'], path: string, timeoutMs = LOCAL_API.timeoutMs): Promise<Reply> {
    return ask(socketPath(), { method, path, timeoutMs, isStream: path.startsWith('watch-') }).catch(
      (error: unknown) => {
        throw unavailable(socketPath(), error);
      },
    );
  }

  /** Undefined for 404. */
  async function call<T>(
    schema: z.ZodMiniType<T>,
    method: Question['method'],
    path: string,
    timeoutMs?: number,
  ): Promise<T | undefined> {
    const { status, version, body } = await exchange(method, path, timeoutMs);
    const [name = ''] = path.split(/[?/]/);
    if (status === 404) return undefined;
    try {
      if (status !== 200) throw new UnknownShape(`it refused the request for ${name} with status ${status}`);
      const last = parsed.get(schema);
      const value = last?.body.equals(body) ? (last.value as T) : checkShape(schema, decodeJson(body, name), name);
      if (body.length <= MAX_REMEMBERED_BYTES) parsed.set(schema, { body, value });
      return value;
    } catch (error) {
      throw error instanceof UnknownShape ? notUnderstood('tailscale-unavailable', version, error) : error;
    }
  }

  /** Where a proxy ends each reply by hanging up, only the JSON shows that one was cut short. */
  function decodeJson(body: Buffer, name: string): unknown {
    try {
      return JSON.parse(String(body));
    } catch {
      throw unavailable(socketPath(), new Error(`its reply for ${name} is cut short, or not JSON`));
    }
  }

  // Each source gives null if this tailscaled does not offer it.
  async function netmapFromDebug(): Promise<RawNetmap | null> {
    const { status, body } = await exchange('POST', 'debug?action=current-netmap');
    if (status === 200) return { bytes: body, parse: () => decodeJson(body, 'netmap') ?? undefined };
    return String(body).startsWith('no netmap') ? { bytes: body, parse: () => undefined } : null;
  }

  async function netmapFromBus(): Promise<RawNetmap | null> {
    const { status, body } = await exchange('GET', `watch-ipn-bus?mask=${NETMAP_MASK}`);
    if (status !== 200) return null;
    const { NetMap } = checkShape(busMessage, decodeJson(body, 'the IPN bus'), 'the IPN bus');
    return NetMap ? { bytes: body, parse: () => NetMap } : null;
  }

  /** Undefined if no answer came. tailscaled never replies to such a ping, so the usual failure is our own timeout. */
  async function ping(type: 'disco' | 'TSMP', address: string, timeoutMs: number): Promise<PingReply | undefined> {
    const path = `ping?type=${type}&ip=${encodeURIComponent(address)}`;
    const reply = await call(pingReply, 'POST', path, timeoutMs).catch(
      (error: unknown) => void log?.debug(`No answer to a ${type} ping of ${address}: ${messageOf(error)}`),
    );
    return reply?.Err ? undefined : reply;
  }

  /** The source that last answered is tried first. tailscaled may be replaced by another version while we run. */
  let netmapSources = [netmapFromDebug, netmapFromBus];

  return {
    async status({ peers }) {
      const status = await call(statusReply, 'GET', `status?peers=${peers}`);
      if (!status) throw unavailable(socketPath(), new Error('it has no LocalAPI'));
      return status;
    },
    whois: (address) => call(whoisReply, 'GET', `whois?addr=${encodeURIComponent(address)}`),
    derpMap: async () => (await call(derpMapReply, 'GET', 'derpmap')) ?? null,
    prefs: async () => (await call(prefsReply, 'GET', 'prefs')) ?? {},
    profileCount: async () => (await call(profilesReply, 'GET', 'profiles/'))?.length ?? 0,
    ping: async (address, timeoutMs) => (await ping('TSMP', address, timeoutMs)) !== undefined,
    async pathTo(address, timeoutMs) {
      const reply = await ping('disco', address, timeoutMs);
      return reply && (parseEndpoint(reply.Endpoint ?? '') ?? 'relay');
    },
    async directEndpoint(address, timeoutMs) {
      return parseEndpoint((await ping('disco', address, timeoutMs))?.Endpoint ?? '');
    },
    async rebind() {
      for (const action of ['rebind', 'restun']) await exchange('POST', `debug?action=${action}`);
    },
    async netmap() {
      for (const source of netmapSources) {
        const netmap = await source();
        if (netmap === null) continue;
        netmapSources = [source, ...netmapSources.filter((other) => other !== source)];
        return netmap;
      }
      throw new UnknownShape('it gives the netmap neither by debug?action=current-netmap nor on the IPN bus');
    },
    async servePorts() {
      const config = await call(serveConfigReply, 'GET', 'serve-config');
      const configs = [config, ...Object.values(config?.Foreground ?? {})];
      return configs.flatMap((each) => Object.keys(each?.TCP ?? {}).map(Number));
    },
    // The bus's messages differ between versions, so we never parse them. Each is only a reason to ask again.
    watch: (onChange, signal) => follow(socketPath(), `watch-ipn-bus?mask=${WATCH_MASK}`, onChange, signal),
  };
}

function unavailable(socketPath: string, cause: unknown): WirescaleError {
  const isAbsent = ['ENOENT', 'ECONNREFUSED'].includes(errnoOf(cause) ?? '');
  const message = isAbsent
    ? `tailscaled is not running: nothing listens on ${socketPath}.`
    : `Cannot use tailscaled at ${socketPath}: ${messageOf(cause)}.`;
  const start = socketPath === SNAP_TAILSCALE_SOCKET ? 'snap start tailscale' : 'systemctl start tailscaled';
  return new WirescaleError('tailscale-unavailable', message, {
    cause,
    hint: `Start it with "${start}", or set tailscale-socket in /etc/wirescale/daemon.ini.`,
  });
}
