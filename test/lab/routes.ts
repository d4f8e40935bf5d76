// Subnet routers and exit nodes, as Tailscale has them.
import type { Host } from './host.ts';
import type { Lab } from './lab.ts';
import { cable } from './site.ts';
import { until } from './until.ts';
import { serveSourceAddress } from './web.ts';

export const DEFAULT_ROUTES = ['0.0.0.0/0', '::/0'];

/** The host advertises exactly these routes, and the tailnet approves them. */
export async function advertise(lab: Lab, host: Host, routes: string[], flags = '') {
  const subnets = routes.filter((route) => !DEFAULT_ROUTES.includes(route));
  await host.sh(`sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
    tailscale set --advertise-routes=${subnets} --advertise-exit-node=${subnets.length < routes.length} ${flags} 2>&1`);
  await lab.control.edit(host, { Routes: routes });
}

export const acceptRoutes = (host: Host, isOn = true) => host.sh(`tailscale set --accept-routes=${isOn} 2>&1`);

/** tailscaled refuses until it has heard that the peer is an exit node. */
export function useExitNode(host: Host, exit: Host, flags = '') {
  const set = `tailscale set --exit-node=${exit.tailnetAddress} ${flags} 2>&1`;
  return until(`${host.name} to take ${exit.name} as its exit node`, () => host.succeeds(set));
}

/** A LAN behind a namespace host, with a device on it that runs neither Tailscale nor wirescale. It serves TCP port 80. */
export async function lanBehind(lab: Lab, host: Host, number: number) {
  const device = await lab.namespace(`device-behind-${host.name}`);
  const [gateway, gateway6, address, address6] = [
    `10.${number}.0.1`,
    `fd${number}::1`,
    `10.${number}.0.2`,
    `fd${number}::2`,
  ];
  await cable(host.machine, 'lan0', device, 'eth0');
  await host.sh(`ip address add ${gateway}/24 dev lan0; ip address add ${gateway6}/64 dev lan0 nodad`);
  await device.sh(`ip address add ${address}/24 dev eth0; ip route add default via ${gateway}
    ip address add ${address6}/64 dev eth0 nodad; ip route add default via ${gateway6}`);
  await serveSourceAddress(device, 80);
  return { device, gateway, gateway6, address, address6, routes: [`10.${number}.0.0/24`, `fd${number}::/64`] };
}

/** Two routers without SNAT, for 10.33.0.0/16 behind alice and 10.44.0.0/16 behind bob, with a device on each side. */
export async function joinSites(lab: Lab, alice: Host, bob: Host) {
  const [here, there] = await Promise.all([lanBehind(lab, alice, 33), lanBehind(lab, bob, 44)]);
  const flags = '--snat-subnet-routes=false --accept-routes';
  await Promise.all([advertise(lab, alice, ['10.33.0.0/16'], flags), advertise(lab, bob, ['10.44.0.0/16'], flags)]);
  return { here, there };
}

/**
 * bob's filter for those sites. One rule opens a port from that many even addresses behind alice to as many behind bob, the
 * devices among them. The other lets the nodes reach each other.
 */
export function largeFilter(count: number, portOf: (index: number) => number = () => 80) {
  const even = (site: number) =>
    Array.from({ length: count }, (_, index) => `10.${site}.${index >> 7}.${2 * (index % 128)}`);
  return [
    {
      SrcIPs: even(33),
      DstPorts: even(44).map((IP, index) => ({ IP, Ports: { First: portOf(index), Last: portOf(index) } })),
    },
    { SrcIPs: ['100.64.0.0/10'], DstPorts: [{ IP: '100.64.0.0/10', Ports: { First: 0, Last: 65535 } }] },
  ];
}
