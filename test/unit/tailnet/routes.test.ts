import fc from 'fast-check';
import { expect, test } from 'vitest';
import { contains, lengthOf, networkOf } from '../../../src/common/address.ts';
import { overlapTest } from '../../../src/common/networks.ts';
import { acceptedRoutes, deliveredNetworks, networksBehind } from '../../../src/tailnet/routes.ts';

const holds = (networks, address: string) => networks.some((network) => contains(network, address));
const address = fc.integer({ min: 0, max: 255 }).map((last) => `10.0.0.${last}`);
const prefix = fc
  .tuple(address, fc.integer({ min: 24, max: 32 }))
  .map(([text, length]) => networkOf(`${text}/${length}`));

test('an address belongs to the node with the longest prefix, and then with the lowest number', () => {
  const tables = fc.array(fc.array(prefix, { maxLength: 6 }), { minLength: 1, maxLength: 4 });
  fc.assert(
    fc.property(tables, address, (lists, target) => {
      const nodes = lists.map((routes, number) => ({ id: `node${number}`, number, addresses: [], routes }));
      const [best] = nodes
        .flatMap(({ id, routes }) => routes.filter((route) => contains(route, target)).map((route) => ({ id, route })))
        .sort((a, b) => lengthOf(b.route) - lengthOf(a.route));
      const owners = nodes.map(({ id }) => id).filter((id) => holds(networksBehind(id, nodes), target));
      expect(owners).toEqual(best ? [best.id] : []);
      expect(overlapTest(lists[0])(`${target}/32`)).toBe(holds(lists[0], target));
    }),
    { seed: 1, numRuns: 200 },
  );
});

test("a default route leaves out Tailscale's ranges, and nodes whose addresses lie outside them", () => {
  const networks = networksBehind('exit', [
    { id: 'exit', number: 1, addresses: ['100.64.0.1/32'], routes: ['0.0.0.0/0', '::/0'] },
    { id: 'other', number: 2, addresses: ['10.200.0.2/32'], routes: [] },
  ]);
  const addresses = ['8.8.8.8', '10.200.0.3', '2001:db8::1', '10.200.0.2', '100.100.100.100', 'fd7a:115c:a1e0:b1a::1'];
  expect(addresses.filter((each) => holds(networks, each))).toEqual(addresses.slice(0, 3));
});

test.for([
  [false, '', []],
  [true, 'other', ['10.0.0.0/8']],
  [false, 'bob', ['0.0.0.0/0']],
])('with RouteAll %s and the exit node "%s", a peer has the routes %j', ([RouteAll, ExitNodeID, routes]) => {
  const bob = {
    StableID: 'bob',
    Addresses: ['100.64.0.1/32'],
    AllowedIPs: ['100.64.0.1/32', '10.0.0.0/8', '0.0.0.0/0'],
  };
  expect(acceptedRoutes(bob, { RouteAll, ExitNodeID })).toEqual(routes);
});

test('an exit node delivers to a private network or its own LAN only where it advertises that too', () => {
  const networks = deliveredNetworks(['0.0.0.0/0', '10.1.0.0/16'], ['198.51.100.1/24', '10.1.0.1/24', '10.2.0.1/24']);
  const addresses = [
    '8.8.8.8',
    '10.1.0.9',
    '198.51.100.1',
    '198.51.100.2',
    '10.2.0.1',
    '169.254.169.254',
    '224.0.0.1',
    '::2',
  ];
  expect(addresses.filter((each) => holds(networks, each))).toEqual(addresses.slice(0, 3));
});
