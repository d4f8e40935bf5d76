import { type IncomingMessage, request } from 'node:http';
import type * as z from 'zod/mini';
import { type Endpoint, parseEndpoint } from '../common/address.ts';
import { errnoOf, messageOf, WirescaleError } from '../common/errors.ts';
import { parseJson } from '../common/schemas.ts';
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

const TIMEOUT_MS = 10_000;

/** Initial state, initial prefs, no private keys, peer changes. Old versions ignore the bits that they lack. */
const WATCH_MASK = 2 | 4 | 16 | 4096;
/** The same, but with the initial netmap in place of peer changes. */
const SNAPSHOT_MASK = 2 | 4 | 8 | 16;

export interface LocalApi {
  status(options: { peers: boolean }): Promise<TailnetStatus>;
  /** The node that owns a tailnet address, if any does. */
  whois(address: string): Promise<TailnetNode | undefined>;
  derpMap(): Promise<DerpMap>;
  prefs(): Promise<Prefs>;
  /** Whether the node's tailscaled answers. This kind of ping ignores ACLs. */
  ping(address: string, timeoutMs: number): Promise<boolean>;
  /** Where the node's tailscaled answered from, if that was direct: not through DERP or a peer relay. */
  directEndpoint(address: string, timeoutMs: number): Promise<Endpoint | undefined>;
  /** Makes tailscaled reopen its UDP socket, on its configured port if that is free. */
  rebind(): Promise<void>;
  /**
   * State, prefs and netmap at one instant, as JSON text. This is the only place that has the live packet filter:
   * the debug endpoints go stale after an update that changes nothing else.
   */
  snapshot(): Promise<string>;
  /** The TCP ports of `tailscale serve`. */
  servePorts(): Promise<number[]>;
  /** Calls back whenever something may have changed. Settles when tailscaled goes away. */
  watch(onNews: () => void, signal: AbortSignal): Promise<void>;
}

export function createLocalApi(socketPath: string): LocalApi {
  function open(method: string, path: string, signal: AbortSignal): Promise<IncomingMessage> {
    return new Promise((resolve, reject) => {
      const headers = { host: 'local-tailscaled.sock' };
      request({ socketPath, method, path: `/localapi/v0/${path}`, headers, signal, agent: false }, resolve)
        .on('error', reject)
        .end();
    });
  }

  /** Undefined for 404. */
  async function call<T>(
    schema: z.ZodMiniType<T>,
    method: string,
    path: string,
    timeoutMs = TIMEOUT_MS,
  ): Promise<T | undefined> {
    const signal = AbortSignal.timeout(timeoutMs);
    try {
      const response = await open(method, path, signal);
      let body = '';
      for await (const chunk of response.setEncoding('utf8')) body += chunk;
      if (response.statusCode === 404) return undefined;
      const reply = response.statusCode === 200 ? parseJson(schema, body) : undefined;
      if (reply === undefined) throw new Error(`its reply, status ${response.statusCode}, makes no sense`);
      return reply;
    } catch (error) {
      throw unavailable(socketPath, signal.aborted ? new Error('it does not answer') : error);
    }
  }

  return {
    async status({ peers }) {
      const status = await call(statusReply, 'GET', `status?peers=${peers}`);
      if (!status) throw unavailable(socketPath, new Error('it has no LocalAPI'));
      return status;
    },
    whois: (address) => call(whoisReply, 'GET', `whois?addr=${encodeURIComponent(address)}`),
    derpMap: async () => (await call(derpMapReply, 'GET', 'derpmap')) ?? null,
    prefs: async () => (await call(prefsReply, 'GET', 'prefs')) ?? {},
    ping: (address, timeoutMs) =>
      call(pingReply, 'POST', `ping?type=TSMP&ip=${encodeURIComponent(address)}`, timeoutMs).then(
        (reply) => reply !== undefined && !reply.Err,
        () => false,
      ),
    directEndpoint: (address, timeoutMs) =>
      call(pingReply, 'POST', `ping?type=disco&ip=${encodeURIComponent(address)}`, timeoutMs).then(
        (reply) => parseEndpoint(reply?.Endpoint ?? ''),
        () => undefined,
      ),
    async rebind() {
      for (const action of ['rebind', 'restun'])
        (await open('POST', `debug?action=${action}`, AbortSignal.timeout(TIMEOUT_MS))).resume();
    },
    async snapshot() {
      try {
        const response = await open('GET', `watch-ipn-bus?mask=${SNAPSHOT_MASK}`, AbortSignal.timeout(TIMEOUT_MS));
        let text = '';
        for await (const chunk of response.setEncoding('utf8')) {
          const end = chunk.indexOf('\n');
          text += end < 0 ? chunk : chunk.slice(0, end);
          if (end >= 0) break;
        }
        return text;
      } catch (error) {
        throw unavailable(socketPath, error);
      }
    },
    async servePorts() {
      const config = await call(serveConfigReply, 'GET', 'serve-config');
      return [config, ...Object.values(config?.Foreground ?? {})].flatMap((each) =>
        Object.keys(each?.TCP ?? {}).map(Number),
      );
    },
    async watch(onNews, signal) {
      // What the messages hold differs between versions, so they are only a cue to ask again.
      for await (const _ of await open('GET', `watch-ipn-bus?mask=${WATCH_MASK}`, signal)) onNews();
    },
  };
}

function unavailable(socketPath: string, cause: unknown): WirescaleError {
  const isAbsent = ['ENOENT', 'ECONNREFUSED'].includes(errnoOf(cause) ?? '');
  const message = isAbsent
    ? `tailscaled is not running: nothing listens on ${socketPath}.`
    : `Cannot use tailscaled at ${socketPath}: ${messageOf(cause)}.`;
  return new WirescaleError('tailscale-unavailable', message, {
    cause,
    hint: 'Start it with "systemctl start tailscaled", or set tailscale-socket in /etc/wirescale/daemon.ini.',
  });
}
