import { addressOf, familyOf, isUnicast, parseAddress, splitHostPort } from '../../common/address.ts';
import { DOMAIN_FORMAT } from '../../common/formats.ts';
import { orLog } from '../../common/report.ts';
import { canonicalName, controlUrlOf, type DerpMap } from '../../tailnet/replies.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import { rejectTailscaleExit } from './eligibility.ts';
import type { ExitOptions, ExitRole } from './role.ts';

const TIME_CONFIGS = [
  '/etc/systemd/timesyncd.conf',
  '/etc/chrony/chrony.conf',
  '/etc/chrony.conf',
  '/etc/ntp.conf',
  '/etc/ntpsec/ntp.conf',
];
const TCP_TABLES = ['/proc/net/tcp', '/proc/net/tcp6'];
const MAX_ALLOWED_NAMES = 200;

/**
 * Gathers all that the role needs from the host. `earlier` supplies what a stopped tailscaled cannot say, and the
 * resolvers that the exit has replaced.
 */
export async function buildRole(
  { api, dns, files, log }: Services,
  tunnel: Tunnel,
  options: ExitOptions,
  earlier?: ExitRole,
): Promise<ExitRole> {
  const [prefs, derpMap, resolvers, timeServers, servedPorts] = await Promise.all([
    api.prefs().catch(orLog(log, "read Tailscale's preferences")),
    api.derpMap().catch(orLog(log, "read Tailscale's relays")),
    dns.upstreamResolvers(),
    Promise.all(TIME_CONFIGS.map(files.readOrEmpty)).then(timeServersIn),
    Promise.all(TCP_TABLES.map(files.readOrEmpty)).then(listeningPortsIn),
  ]);
  if (prefs) rejectTailscaleExit(prefs);
  const { Address, DNS, Endpoint } = tunnel.settings;
  const dnsServers = options.dns.length > 0 ? options.dns : DNS.filter((entry) => parseAddress(entry));
  const peerFamilies = tunnel.theirs.addresses.map(familyOf);
  const names = [
    ...(prefs ? [controlUrlOf(prefs), prefs.ControlURL ?? ''].map(hostOf) : (earlier?.lifelines ?? [])),
    splitHostPort(Endpoint ?? '')?.host,
    ...timeServers,
    ...relayNames(derpMap ?? null),
  ].map((name) => canonicalName(name ?? ''));
  return {
    interface: tunnel.interface,
    peerId: tunnel.peer.id,
    options,
    addresses: Address.map(addressOf).filter(
      (address) => isUnicast(address) && peerFamilies.includes(familyOf(address)),
    ),
    dnsServers,
    formerResolvers: [...new Set([...resolvers, ...(earlier?.formerResolvers ?? [])])].filter(
      (server) => !dnsServers.includes(server),
    ),
    lifelines: [...new Set(names)]
      .filter((name) => DOMAIN_FORMAT.test(name) && !parseAddress(name))
      .slice(0, MAX_ALLOWED_NAMES),
    servedPorts,
    hasMagicDns: prefs?.CorpDNS ?? earlier?.hasMagicDns ?? false,
  };
}

function hostOf(url: string): string | undefined {
  return /^\w+:\/\/([^/:]+)/.exec(url)?.[1];
}

/** The relays that the map gives no address for. */
function relayNames(map: DerpMap): string[] {
  const nodes = Object.values(map?.Regions ?? {}).flatMap((region) => region?.Nodes ?? []);
  return nodes.flatMap(({ HostName, IPv4 }) => (HostName && !IPv4 ? [HostName] : []));
}

function timeServersIn(configs: readonly string[]): string[] {
  // timesyncd.conf shows its built-in servers in a comment.
  const lists = [...configs.join('\n').matchAll(/^(?:(?:NTP|#?FallbackNTP)=(.*)|(?:pool|server)\s+(\S+))/gm)];
  return lists.flatMap(([, several, one]) => (several ?? one ?? '').split(/\s+/));
}

function listeningPortsIn(tables: readonly string[]): number[] {
  const listeners = [...tables.join('').matchAll(/^ *\d+: [\dA-F]+:([\dA-F]{4}) \S+ 0A /gm)];
  return [...new Set(listeners.map(([, port = '']) => Number.parseInt(port, 16)))];
}
