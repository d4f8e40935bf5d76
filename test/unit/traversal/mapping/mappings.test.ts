// Port mapping against a UPnP router on the loopback. Datagrams are not sent, and only SSDP's is answered.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import * as addresses from '../../../../src/common/address.ts';
import { createTasks, type Tasks } from '../../../../src/common/tasks.ts';
import type { HostQueries } from '../../../../src/host/queries.ts';
import { createMappings } from '../../../../src/traversal/mapping/mappings.ts';
import * as protocol from '../../../../src/traversal/mapping/protocol.ts';
import { openSavedMappings } from '../../../../src/traversal/mapping/saved.ts';
import { recordingLog } from '../../scratch.ts';
import { storeInMemory } from '../../tailnet/fake-tailscaled.ts';

const { isPrivate } = addresses;
const daemons: Tasks[] = [];
afterEach(async () => {
  await Promise.all(daemons.splice(0).map((tasks) => tasks.stop()));
  vi.restoreAllMocks();
});

const GATEWAY = '127.0.0.1';
const [US, NEIGHBOUR, PUBLIC] = ['192.168.1.10', '192.168.1.11', '198.51.100.7'];

async function startRouter({ wans = [['Connected', PUBLIC]], leaseFault = 0, base = '', taken = [] } = {}) {
  const table = new Map<number, string>(taken.map((port) => [port, NEIGHBOUR]));
  const router = { table, isUp: true, searches: 0, nonces: [] as string[], store: storeInMemory<never>() };
  function answer(url: string, body: string): string | number {
    const field = (name: string) => new RegExp(`<New${name}>([^<]*)`).exec(body)?.[1];
    const [status, address] = wans[Number(url.replace(`${base || '/'}wan`, ''))] ?? [];
    const outerPort = Number(field('ExternalPort'));
    if (!status) return 401;
    if (body.includes('GetStatusInfo')) return `<NewConnectionStatus>${status}</NewConnectionStatus>`;
    if (body.includes('GetExternal')) return `<NewExternalIPAddress dt="string">${address}</NewExternalIPAddress>`;
    if (address !== PUBLIC) return 501;
    if (body.includes('GetSpecific'))
      return table.has(outerPort) ? `<NewInternalClient>${table.get(outerPort)}</>` : 714;
    if (body.includes('Delete')) return table.delete(outerPort) ? '' : 714;
    if (leaseFault && field('LeaseDuration') !== '0') return leaseFault;
    if (table.get(outerPort) === NEIGHBOUR) return 718;
    table.set(outerPort, field('InternalClient'));
    return '';
  }
  const type = '<serviceType>urn:schemas-upnp-org:service:WANIPConnection:1</serviceType>';
  const services = wans.map((_, index) => `<service>${type}<controlURL>wan${index}</controlURL></service>`);
  const server = createServer(async (request, response) => {
    const description = `${base && `<URLBase>http://router.lan:${port}${base}</URLBase>`}${services.join('')}`;
    const result = request.method === 'GET' ? description : answer(request.url, await text(request));
    if (typeof result === 'string') response.end(result);
    else response.writeHead(500).end(`<errorCode>${result}</errorCode>`);
  });
  await once(server.listen(0, GATEWAY), 'listening');
  onTestFinished(() => void server.close());
  const { port } = server.address() as AddressInfo;
  vi.spyOn(addresses, 'isPrivate').mockImplementation((address) => address === GATEWAY || isPrivate(address));
  vi.spyOn(protocol, 'addressTowards').mockResolvedValue(US);
  vi.spyOn(protocol, 'askGateway').mockImplementation(async (_request, _to, data, read) => {
    if (data[0] === 2) router.nonces.push(data.toString('hex', 24, 36));
    if (!String(data).startsWith('M-SEARCH')) return undefined;
    router.searches++;
    return router.isUp ? read(Buffer.from(`Location: http://${GATEWAY}:${port}/root.xml`)) : undefined;
  });
  return router;
}

async function startDaemon({ store }: Awaited<ReturnType<typeof startRouter>>) {
  const { log } = recordingLog();
  const tasks = createTasks(log);
  const queries = { wayOut: async () => ({ gateway: GATEWAY }), hostRoutes: async () => [] } as unknown as HostQueries;
  const saved = await openSavedMappings(store, log);
  daemons.push(tasks);
  return { ...createMappings(queries, saved, tasks, log), saved, stop: tasks.stop };
}

test.for(
  Object.entries({
    'is plain': {},
    'grants only permanent leases': { leaseFault: 725 },
    'calls any other lease invalid': { leaseFault: 402 },
    'has a URLBase': { base: '/upnp/' },
    "lists dead connections and a provider's own first": {
      wans: [
        ['Disconnected', '198.51.100.1'],
        ['Connected', '0.0.0.0'],
        ['Connected', '10.0.0.1'],
        ['Connected', PUBLIC],
      ],
    },
    'calls its only working connection unconfigured': {
      wans: [
        ['Disconnected', ''],
        ['Unconfigured', PUBLIC],
      ],
    },
  }),
)('a router that %s maps the port, and gets it back', async ([, quirks]) => {
  const router = await startRouter(quirks);
  const daemon = await startDaemon(router);
  expect(await daemon.request(4000)).toEqual({ address: PUBLIC, port: 4000 });
  expect([...router.table]).toEqual([[4000, US]]);
  daemon.release(4000);
  await daemon.stop();
  expect([[...router.table], daemon.saved.permanent()]).toEqual([[], []]);
});

test('for a port that is taken there is another, which the next daemon finds again', async () => {
  const router = await startRouter({ taken: [4000], leaseFault: 725 });
  const first = await startDaemon(router);
  const outer = await first.request(4000);
  expect(router.table.get(outer.port)).toBe(US);
  await first.stop();
  const second = await startDaemon(router);
  expect(await second.request(4000)).toEqual(outer);
  second.release(4000);
  await second.stop();
  expect([...router.table]).toEqual([[4000, NEIGHBOUR]]);
});

test("a later daemon removes the permanent mappings that no tunnel uses, once the router answers, and no other host's", async () => {
  const router = await startRouter({ leaseFault: 725 });
  const first = await startDaemon(router);
  await Promise.all([4000, 4001, 4002].map(first.request));
  await first.stop();
  router.table.set(4002, NEIGHBOUR);
  Object.assign(router, { isUp: false, searches: 0 });
  const second = await startDaemon(router);
  second.follow([4001]);
  await vi.waitUntil(() => router.searches === 3, { interval: 5 });
  expect(second.saved.permanent()).toHaveLength(3);
  router.isUp = true;
  second.follow([4001]);
  await vi.waitUntil(() => second.saved.permanent().length === 1, { interval: 5 });
  await second.stop();
  expect(Object.fromEntries(router.table)).toEqual({ 4001: US, 4002: NEIGHBOUR });
  expect(second.saved.permanent()).toMatchObject([{ port: 4001 }]);
});

test("PCP's nonce outlasts the daemon, and differs on a host with the same address", async () => {
  const router = await startRouter();
  for (const store of [router.store, router.store, storeInMemory<never>()])
    await (await startDaemon({ ...router, store })).request(4000);
  const [first, restarted, other] = router.nonces;
  expect([restarted, other]).toEqual([first, expect.not.stringMatching(first)]);
});
