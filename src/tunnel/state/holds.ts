import * as z from 'zod/mini';
import type { Store } from '../../common/store.ts';

export const holdSchema = z.object({ nodeId: z.string() });

/** The peers whose transparent tunnel root took down. Neither host's daemon.ini brings it back; only an `upgrade` does. */
export interface Holds {
  has(nodeId: string): boolean;
  place(nodeId: string): Promise<void>;
  lift(nodeId: string): Promise<void>;
}

export async function openHolds(store: Store<z.infer<typeof holdSchema>>): Promise<Holds> {
  const held = new Set((await store.load()).map(({ nodeId }) => nodeId));
  return {
    has: (nodeId) => held.has(nodeId),
    place(nodeId) {
      held.add(nodeId);
      return store.save(encodeURIComponent(nodeId), { nodeId });
    },
    lift: async (nodeId) => (held.delete(nodeId) ? store.remove(encodeURIComponent(nodeId)) : undefined),
  };
}
