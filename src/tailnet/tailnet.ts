import { WirescaleError } from '../common/errors.ts';
import { named, type Pair, resolvePeer, usableSelf } from './identity.ts';
import type { LocalApi } from './local-api.ts';
import { pickStunServers, type StunServer } from './stun-servers.ts';

/** The questions that we ask of the tailnet. Each is answered afresh, so none can be stale. */
export interface Tailnet {
  resolve(query: string): Promise<Pair>;
  /** Who is calling from that address. */
  identify(address: string): Promise<Pair>;
  /** Undefined if the node is not in our map. */
  find(nodeId: string): Promise<Pair | undefined>;
  stunServers(): Promise<StunServer[]>;
}

export function createTailnet(api: LocalApi): Tailnet {
  return {
    resolve: async (query) => resolvePeer(query, await api.status({ peers: true })),
    async identify(address) {
      const [status, node] = await Promise.all([api.status({ peers: false }), api.whois(address)]);
      const self = usableSelf(status);
      if (node && node.id !== self.id) return { self, peer: named(node, status.suffix) };
      throw new WirescaleError('not-trusted', `${address} is not the address of a peer.`, {
        hint: 'Call from the tailnet address of another node.',
      });
    },
    async find(nodeId) {
      const status = await api.status({ peers: true });
      const self = usableSelf(status);
      const node = status.peers.find(({ id }) => id === nodeId);
      return node && { self, peer: named(node, status.suffix) };
    },
    async stunServers() {
      const [map, { homeRegion }] = await Promise.all([api.derpMap(), api.status({ peers: false })]);
      return pickStunServers(map, homeRegion);
    },
  };
}
