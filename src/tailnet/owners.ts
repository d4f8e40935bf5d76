import { addressOf, singleAddress } from '../common/address.ts';
import { overlapTest } from '../common/networks.ts';
import type { ScopedStatus } from './identity.ts';
import type { LocalApi } from './local-api.ts';
import { readNetmap } from './netmap.ts';
import { scopedId } from './node-id.ts';
import { prefsSchema, routingTable } from './policy.ts';
import { networksBehind, validPrefixes } from './routes.ts';
import { checkShape, notUnderstood, UnknownShape } from './shapes.ts';
import type { NodeRef } from './tailnet.ts';

/** Gives the node that tailscaled would send an address to, by its own address or by one of its routes. */
export type OwnerLookup = (address: string) => Omit<NodeRef, 'name'> | undefined;

export interface Owners {
  readonly ownerOf: OwnerLookup;
  readonly nodeCount: number;
}

export async function readOwners(
  api: LocalApi,
  { scope, version }: ScopedStatus,
  withRoutes: boolean,
): Promise<Owners> {
  try {
    const [raw, rawPrefs] = await Promise.all([api.netmap(), api.prefs()]);
    const netmap = readNetmap(raw.parse());
    const table = withRoutes ? routingTable(netmap, checkShape(prefsSchema, rawPrefs, 'prefs')) : [];
    const byAddress = netmap.idsByAddress();
    const routers = table
      .filter(({ routes }) => routes.length > 0)
      .map((node) => ({ node, routesTo: overlapTest(networksBehind(node.id, table)) }));
    const ownerOf: OwnerLookup = (address) => {
      const network = singleAddress(address);
      const id = byAddress.get(network);
      if (id) return { id: scopedId(scope, id), address };
      const { node } = routers.find(({ routesTo }) => routesTo(network)) ?? {};
      const [own] = validPrefixes(node?.addresses ?? []);
      return node && own && { id: scopedId(scope, node.id), address: addressOf(own) };
    };
    return { ownerOf, nodeCount: netmap.peerCount };
  } catch (error) {
    throw error instanceof UnknownShape ? notUnderstood('host-unfit', version, error) : error;
  }
}
