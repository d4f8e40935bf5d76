import { decode } from 'ini';
import { ignoring, WirescaleError } from '../common/errors.ts';
import { DAEMON_INI, TAILSCALE_SOCKET } from '../common/paths.ts';
import type { PortRange } from '../common/ports.ts';
import { closest } from '../common/text.ts';
import { decodeLines } from './decode.ts';
import { describeUnknown, findName } from './names.ts';
import type { Overrides } from './overrides.ts';
import { resolve } from './precedence.ts';
import { errorAt, type Problem, throwOnErrors } from './problem.ts';
import { readTrustedFile } from './read-file.ts';
import { selectorList } from './selectors.ts';
import * as values from './values.ts';

interface Setting<T> {
  readonly parse: values.Parser<T>;
  readonly byDefault: T;
}

const setting = <T>(parse: values.Parser<T>, byDefault: NoInfer<T>): Setting<T> => ({ parse, byDefault });

const SETTINGS = {
  /** The peers that may ask for a transparent tunnel. */
  accept: setting(selectorList, []),
  /** The peers that this host asks for a transparent tunnel. */
  auto: setting(selectorList, []),
  /** The peers that it asks only while their traffic is above `on-demand-kbps`. */
  'on-demand': setting(selectorList, []),
  'on-demand-kbps': setting(values.integer(1, 100_000_000), 500),
  /** How long an on-demand tunnel may be idle. */
  'idle-seconds': setting(values.duration(1, 31_536_000), 900),
  /** Allows transparent tunnels although the tailnet requires flow logs, which will lack their traffic. */
  'bypass-flow-logs': setting(values.boolean, false),
  /** Allow them although Tailscale's link has a shaper, or an XDP program, which their traffic will escape. */
  'bypass-shaper': setting(values.boolean, false),
  'bypass-xdp': setting(values.boolean, false),
  /** Transparent tunnels also carry subnet routes and exit traffic. */
  'carry-routes': setting(values.boolean, true),
  /** TCP between two hosts may use the MTU that their transparent tunnel has been proved to carry. */
  'use-path-mtu': setting(values.boolean, true),
  /** Peers may have this host send and take made-up load, for `bench`. */
  'serve-load': setting(values.boolean, true),
  /** The links that tunnels may use, the best first. */
  uplinks: setting(values.linkPatterns, []),
  'post-quantum': setting(values.oneOf('prefer', 'require', 'off'), 'prefer'),
  'tailscale-socket': setting(values.absolutePath, TAILSCALE_SOCKET),
  /** Seconds that one hook may run. */
  'hook-timeout': setting(values.duration(1, 240), 60),
  'log-level': setting(values.oneOf('debug', 'info', 'warn', 'error'), 'info'),
  'log-format': setting(values.oneOf('text', 'json'), 'text'),
  /** The UDP ports for tunnels that have no ListenPort; null for any. */
  ports: setting<PortRange | null>(values.portRange, null),
  'hard-nat': setting(values.boolean, true),
  'port-mapping': setting(values.boolean, true),
  takeover: setting(values.boolean, false),
  legacy: setting(values.boolean, false),
  /** Where the metrics are served: an address or `tailnet`, and a port or null for none. */
  'metrics-address': setting(values.listenAddress, '127.0.0.1'),
  'metrics-port': setting<number | null>(values.integer(1, 65535), null),
  // The last four are the defaults for tunnels that a peer asks for.
  suffix: setting(values.boolean, false),
  'iptables-accept': setting(values.boolean, false),
  'iptables-forward': setting(values.boolean, false),
  'iptables-masquerade': setting(values.boolean, false),
};

export type DaemonSettings = { readonly [K in keyof typeof SETTINGS]: (typeof SETTINGS)[K]['byDefault'] };

const KEYS = Object.keys(SETTINGS) as (keyof DaemonSettings)[];

export const DAEMON_DEFAULTS = Object.fromEntries(KEYS.map((key) => [key, SETTINGS[key].byDefault])) as DaemonSettings;

export function parseDaemonFile(file: Buffer): { settings: Partial<DaemonSettings>; problems: Problem[] } {
  const settings: Partial<DaemonSettings> = {};
  const problems: Problem[] = [];
  // `ini` keeps no line numbers, so it is given one line at a time.
  for (const { number, text } of decodeLines(file)) {
    if (/^([#;]|$)/.test(text)) continue;
    const [name = '', written] = Object.entries<unknown>(decode(text))[0] ?? [];
    const key = findName(name, KEYS);
    if (text.startsWith('[') || !text.includes('=')) {
      problems.push(errorAt(number, 'expected "key = value"; this file has no sections'));
    } else if (!key) {
      problems.push(errorAt(number, describeUnknown('key', name, KEYS)));
    } else {
      const value = SETTINGS[key].parse(values.unquoted(String(written)));
      if (value instanceof values.Invalid) problems.push(errorAt(number, `${key} ${value.reason}`));
      else if (key === 'accept' || key === 'auto' || key === 'on-demand' || key === 'uplinks')
        Object.assign(settings, { [key]: [...(settings[key] ?? []), ...(value as string[])] });
      else Object.assign(settings, { [key]: value });
    }
  }
  return { settings, problems };
}

export function variableFor(key: keyof DaemonSettings): string {
  return `WIRESCALE_${key.toUpperCase().replaceAll('-', '_')}`;
}

/** An empty variable counts as not set, since that is how a compose file leaves one out. */
export function parseEnvironment(environment: NodeJS.ProcessEnv): Partial<DaemonSettings> {
  const entries = KEYS.flatMap((key) => {
    const written = values.unquoted(environment[variableFor(key)]?.trim() ?? '');
    if (!written) return [];
    const value = SETTINGS[key].parse(written);
    if (!(value instanceof values.Invalid)) return [[key, value]];
    throw new WirescaleError('bad-config', `${variableFor(key)} ${value.reason}.`, {
      hint: 'Correct that variable in the environment, and start the daemon again.',
    });
  });
  return Object.fromEntries(entries);
}

/** Other programs set variables with our prefix too, as Kubernetes does for a service, so only near misses count. */
export function misspeltVariables(environment: NodeJS.ProcessEnv): string[] {
  const known = KEYS.map(variableFor);
  return Object.keys(environment).flatMap((name) => {
    const isUnknown = /^WIRESCALE_\w+$/.test(name) && !known.includes(name);
    const meant = isUnknown && (closest(name.slice('WIRESCALE_'.length), KEYS) as keyof DaemonSettings | undefined);
    return meant ? [`${name} is no setting; did you mean ${variableFor(meant)}?`] : [];
  });
}

/** What daemon.ini itself sets. Throws if it is wrong, or if someone other than root can change it. */
export async function readDaemonFile(): Promise<Partial<DaemonSettings>> {
  const file = await readTrustedFile(DAEMON_INI).catch(ignoring('ENOENT'));
  if (!file) return {};
  const { settings, problems } = parseDaemonFile(file.content);
  throwOnErrors(DAEMON_INI, [...file.problems, ...problems]);
  return settings;
}

export async function loadDaemonSettings(commandLine: Partial<DaemonSettings>): Promise<DaemonSettings> {
  return resolve(
    DAEMON_DEFAULTS,
    { source: 'file', values: await readDaemonFile() },
    { source: 'environment', values: parseEnvironment(process.env) },
    { source: 'command line', values: commandLine },
  ).values;
}

export function callsForTransparentTunnels({ accept, auto, 'on-demand': onDemand }: DaemonSettings): boolean {
  return accept.length + auto.length + onDemand.length > 0;
}

export function incomingDefaults(settings: DaemonSettings): Overrides {
  const keys = ['suffix', 'iptables-accept', 'iptables-forward', 'iptables-masquerade'] as const;
  return Object.fromEntries(keys.map((key) => [key, settings[key]]));
}
