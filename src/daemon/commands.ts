import type { Operation } from '../common/report.ts';
import type { Survey } from '../host/survey.ts';
import type { Tailnet } from '../tailnet/tailnet.ts';
import type { Devices } from '../tunnel/devices.ts';
import { type Downs, findTunnel } from '../tunnel/downs.ts';
import type { Registry } from '../tunnel/registry.ts';
import { describeTunnel, type TunnelStatus } from '../tunnel/status.ts';
import type { Tunnel } from '../tunnel/tunnel.ts';
import type { Upgrades } from '../tunnel/upgrades.ts';
import type { Command, Request, Results } from './local-protocol.ts';

interface Dependencies {
  readonly tailnet: Tailnet;
  readonly registry: Registry;
  readonly devices: Devices;
  readonly survey: Survey;
  readonly upgrades: Upgrades;
  readonly downs: Downs;
}

/** Carries out one request from the CLI. */
export async function execute(
  dependencies: Dependencies,
  request: Request,
  operation: Operation,
): Promise<Results[Command]> {
  const { tailnet, registry, devices, survey, upgrades, downs } = dependencies;
  const describe = async (tunnel: Tunnel): Promise<TunnelStatus> =>
    describeTunnel(tunnel, await devices.read(tunnel).catch(() => undefined), await survey.link(tunnel.interface));

  switch (request.command) {
    case 'upgrade': {
      const { tunnel, changed } = await upgrades.ask(await tailnet.resolve(request.peer), request, operation);
      return { changed, tunnel: await describe(tunnel) };
    }
    case 'down': {
      const tunnels = request.name === null ? registry.all() : [findTunnel(registry, request.name)];
      const endings = tunnels.map((tunnel) => downs.ask(tunnel, operation));
      await Promise.allSettled(endings);
      await Promise.all(endings);
      return { removed: tunnels.map((tunnel) => tunnel.interface) };
    }
    case 'status':
      return { version: 1, tunnels: await Promise.all(registry.all().map(describe)) };
    case 'pid':
      return { pid: process.pid };
  }
}
