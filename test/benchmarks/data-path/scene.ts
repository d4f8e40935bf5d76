import type { Lab } from '../../lab/lab.ts';
import { acceptRoutes, advertise, DEFAULT_ROUTES, useExitNode } from '../../lab/routes.ts';
import { cable } from '../../lab/site.ts';
import { until } from '../../lab/until.ts';
import { THOUSAND_RULES } from '../measure.ts';
import type { Scene } from './loads.ts';
import { Network, SERVER, SUBNET } from './network.ts';
import { startServers } from './sample.ts';

export async function setUp(lab: Lab, scene: Scene) {
  const { clients = 1, hasThousandRules, role } = scene;
  const network = await Network.make(lab, scene);
  const { hub } = network;
  if (hasThousandRules) for (const host of network.hosts) await lab.control.setFilter(host, THOUSAND_RULES);
  if (!role) return startServers(hub.machine, clients).then(() => network);

  // An exit node leaves out the networks of its own links, so the server's address is on none of them.
  const server = await lab.namespace('server');
  await cable(hub.machine, 'lan0', server, 'eth0');
  await server.sh(`ip address add ${SERVER} dev lo; ip address add 10.45.0.2/24 dev eth0`);
  await hub.sh(`ip address add 10.45.0.1/24 dev lan0; ip route add ${SUBNET} via 10.45.0.2
    iptables -t nat -A POSTROUTING -s 10.9.0.0/24 -o lan0 -j MASQUERADE`);
  await startServers(server, clients);
  await advertise(lab, hub, role === 'exit-node' ? DEFAULT_ROUTES : [SUBNET]);
  for (const client of network.clients) {
    await (role === 'exit-node' ? useExitNode(client, hub) : acceptRoutes(client));
    await until('the server to answer', () => client.pings(SERVER));
  }
  return network;
}
