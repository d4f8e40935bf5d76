import { parseAddress } from '../../common/address.ts';
import { hostFailure } from '../../common/errors.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';
import type { ExitRole } from './role.ts';

/** What a tunnel's device and the resolver were last given for the exit role. */
export interface DeviceSettings {
  readonly isExit: boolean;
  readonly dns: string;
}

/** Sets the part of the exit role that lives on the tunnel's device and in the resolver, not in routes and rules. */
export async function configureDevice(
  { devices, controllers, queries, dns }: Services,
  tunnel: Tunnel,
  role: ExitRole | undefined,
  before: DeviceSettings | undefined,
): Promise<DeviceSettings> {
  const isExit = role !== undefined;
  const { traffic } = controllers.of(tunnel);
  const entries = role ? dnsWhileExit(tunnel, role, traffic.by === 'tunnel') : tunnel.settings.DNS;
  const needsResolver = Boolean(role?.dnsServers.length || before?.dns);
  const tool = tunnel.dnsTool ?? (needsResolver && (await dns.hasResolved()) ? 'resolved' : null);
  if (isExit !== before?.isExit) await devices.admitAnySource(tunnel, isExit);
  const link = tool && entries.join() !== before?.dns ? await queries.link(tunnel.interface) : undefined;
  if (tool && link) {
    const setting = entries.some(parseAddress) ? dns.setDns(tool, link, entries) : dns.clearDns(tool, link.name);
    await setting.catch((error: unknown) => {
      throw hostFailure('set DNS', error);
    });
  }
  return { isExit, dns: entries.join() };
}

function dnsWhileExit(
  { settings, dnsTool }: Tunnel,
  { dnsServers, hasMagicDns }: ExitRole,
  isWorking: boolean,
): string[] {
  // tailscaled must be able to look up its servers, which a resolver behind a dead tunnel cannot do for it.
  if (!isWorking) return [];
  // resolvconf has room for one resolver. MagicDNS keeps it, and the firewall redirects what that forwards.
  if (dnsTool === 'resolvconf' && hasMagicDns) return [];
  return [...dnsServers, ...settings.DNS.filter((entry) => !parseAddress(entry))];
}
