import { expect, test } from 'vitest';
import { join, text, u32 } from '../../../src/host/netlink/attributes.ts';
import { createReconciler, failureFor } from '../../../src/host/reconciler.ts';
import { HOP_LINK, LINK_GROUP, TABLE } from '../../../src/routing/numbers.ts';
import { splicePlan, wantedWith } from '../support/hosts.ts';

const RTM = {
  GETLINK: 18,
  NEWROUTE: 24,
  DELROUTE: 25,
  DELQDISC: 37,
  GETQDISC: 38,
  NEWTFILTER: 44,
  DELTFILTER: 45,
  GETTFILTER: 46,
};
const [HOP, ALICE] = [10, 11];
const words = (...values: number[]) => Buffer.from(Uint32Array.from(values).buffer);
const refusal = (code: string) => Object.assign(new Error(code), { code });

/** A reconciler on a kernel that has the hop, and alice's link as the only one on the shared tc block. */
async function splicedKernel(routing = {}, { present = [], wanted = [] } = {}) {
  const kernel = {
    quickRequests: [],
    hasLink: true,
    isOnBlock: true,
    refuses: [],
    hopFilters: [],
    onLoad: () => undefined,
  };
  const link = (index: number, name: string) =>
    join([words(0, index, 1, 0), text(3, name), u32(4, 60), u32(27, LINK_GROUP)]);
  const clsact = (index: number, block?: Buffer) =>
    join([words(0, index, 0xffff_0000, 0xffff_fff1, 0), text(1, 'clsact'), block]);
  const hasBlock = () => kernel.hasLink && kernel.isOnBlock;
  const route = {
    async dump(type: number, [header]) {
      if (type === RTM.GETTFILTER && header.readInt32LE(4) === HOP)
        return kernel.hopFilters.map((handle) => words(0, HOP, handle, 0, 0));
      if (type === RTM.GETLINK) return [link(HOP, HOP_LINK), ...(kernel.hasLink ? [link(ALICE, 'alice')] : [])];
      return type === RTM.GETQDISC ? [clsact(HOP), ...(hasBlock() ? [clsact(ALICE, u32(13, LINK_GROUP))] : [])] : [];
    },
    quickRequest: async (type: number) => kernel.quickRequests.push(type),
    async request(type: number, [header]) {
      if (type === RTM.DELTFILTER)
        kernel.hopFilters = kernel.hopFilters.filter((handle) => handle !== header.readUInt32LE(8));
      if (kernel.refuses.includes(type)) throw refusal('EPERM');
      if (type === RTM.NEWTFILTER && !hasBlock()) throw refusal('EINVAL');
      if (type === RTM.DELQDISC) kernel.isOnBlock = false;
      return [];
    },
  };
  const plan = await splicePlan({}, { links: ['alice'], ruledLinks: ['alice'], ...routing });
  const reconcile = createReconciler({
    route,
    wanted: (host) => wantedWith(host, [plan, { routes: wanted }], { links: ['alice'] }),
    ownAddresses: () => [],
    routing: { ownRoutes: async () => present, mainRoutes: async () => [], uplinkRoutes: async () => [] },
    loadTables: async (tables) => kernel.onLoad(tables),
    accepts: { ensure: async () => false },
    sysctls: { restoreAllBut: async () => false },
    log: { debug: () => undefined },
  });
  return { kernel, reconcile, plan };
}

test('a tunnel that is removed in mid-reconcile gives no "Could not lead the transparent tunnels to the gate"', async () => {
  const { kernel, reconcile } = await splicedKernel();
  kernel.onLoad = () => {
    kernel.hasLink = false;
  };
  expect(await reconcile()).toEqual([]);
});

test("the hop passes the gate's former rules until the new ones are loaded, and no longer", async () => {
  const { kernel, reconcile, plan } = await splicedKernel();
  const whileLoading = [];
  kernel.hopFilters = [0x7780_0001, plan.splice.admittedMark];
  kernel.onLoad = () => void whileLoading.push(kernel.hopFilters.length);
  await reconcile();
  expect([whileLoading[0], kernel.hopFilters]).toEqual([2, [plan.splice.admittedMark]]);
});

test('the same refusal is a failure while the link is there', async () => {
  const { kernel, reconcile } = await splicedKernel();
  kernel.refuses = [RTM.NEWTFILTER];
  expect(failureFor(await reconcile(), 'alice')?.message).toMatch('Could not lead the transparent tunnels to the gate');
});

test("a link's going does not hide another failure", async () => {
  const { kernel, reconcile } = await splicedKernel();
  kernel.onLoad = () => {
    kernel.hasLink = false;
    throw new Error('nft failed');
  };
  expect(failureFor(await reconcile())?.message).toMatch('Could not load the nftables rules');
});

test('the only tunnel can be cut off from the gate', async () => {
  const { kernel, reconcile } = await splicedKernel({ links: [] });
  expect([await reconcile(), kernel.isOnBlock]).toEqual([[], false]);
});

test("failing to cut a tunnel off, or to load the gate meanwhile, is that tunnel's failure and not the host's", async () => {
  const { kernel, reconcile } = await splicedKernel({ links: [] });
  kernel.refuses = [RTM.DELQDISC];
  kernel.onLoad = ({ netdev }) => {
    if (netdev) throw new Error('nft failed');
  };
  expect((await reconcile()).map(({ devices, error }) => [devices, error.message])).toEqual([
    [['alice'], "Could not load the gate's rules: nft failed."],
    [['alice'], 'Could not cut alice off from the gate: EPERM.'],
  ]);
});

test('a route whose MTU changes is replaced and not then deleted, which in IPv6 would take the new one', async () => {
  const route = { destination: 'fd7a::2/128', device: 'alice', linkIndex: ALICE, table: TABLE.largerTcp, mtu: 1440 };
  async function requestsFor(wanted: object[]) {
    const { kernel, reconcile } = await splicedKernel({}, { present: [route], wanted });
    await reconcile();
    return kernel.quickRequests;
  }
  expect(await requestsFor([route])).toEqual([]);
  expect(await requestsFor([{ ...route, mtu: 1280 }])).toEqual([RTM.NEWROUTE]);
  expect(await requestsFor([])).toEqual([RTM.DELROUTE]);
});
