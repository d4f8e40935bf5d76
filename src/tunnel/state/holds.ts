import * as z from 'zod/mini';
import { createChangeEmitter } from '../../common/async.ts';
import type { Store } from '../../common/store.ts';

/** The `nodeId` of a pause for all peers. */
export const EVERYONE = '*';

export const holdSchema = z.object({
  nodeId: z.string(),
  /** Versions before 2.2 do not save it. */
  name: z.optional(z.string()),
  /** In Unix time. Only a pause can have an end. */
  until: z.optional(z.number()),
});
export type Hold = z.infer<typeof holdSchema>;

/**
 * What root has said against transparent tunnels with some peers, whatever either host's daemon.ini says. `down` places
 * one kind, and `pause` another, which also keeps the traffic out of the tunnels that exist.
 */
export class Holds {
  private readonly changes = createChangeEmitter();
  readonly onChange = this.changes.onChange;

  private constructor(
    private readonly store: Store<Hold>,
    private readonly byNode: Map<string, Hold>,
  ) {}

  static async open(store: Store<Hold>): Promise<Holds> {
    return new Holds(store, new Map((await store.load()).map((hold) => [hold.nodeId, hold])));
  }

  /** Those that are still in force. */
  all(): Hold[] {
    return [...this.byNode.values()].filter(isInForce);
  }

  of(nodeId: string): Hold | undefined {
    return [this.byNode.get(EVERYONE), this.byNode.get(nodeId)].find((hold) => hold && isInForce(hold));
  }

  /** Unless it `isSaved`, it ends with the daemon. */
  async place(hold: Hold, { isSaved = true } = {}): Promise<void> {
    this.byNode.set(hold.nodeId, hold);
    this.changes.emit();
    if (isSaved) await this.store.save(encodeURIComponent(hold.nodeId), hold);
  }

  async lift(nodeId: string): Promise<void> {
    if (!this.byNode.delete(nodeId)) return;
    this.changes.emit();
    await this.store.remove(encodeURIComponent(nodeId));
  }
}

function isInForce({ until = Number.POSITIVE_INFINITY }: Hold): boolean {
  return until > Date.now();
}
