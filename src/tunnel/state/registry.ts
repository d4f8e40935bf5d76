import { createChangeEmitter } from '../../common/async.ts';
import type { Store } from '../../common/store.ts';
import { type TunnelRecord, tunnelFromRecord, tunnelToRecord } from './records.ts';
import type { LiveEvent } from './states.ts';
import { step } from './states.ts';
import type { Tunnel } from './tunnel.ts';

type Changes = Partial<Omit<Tunnel, 'id' | 'kind' | 'interface' | 'role' | 'state'>>;

/** The tunnels that have a link on this host, kept in step with their records on disk. */
export class Registry {
  private readonly changes = createChangeEmitter();
  /** Calls back after every change to a record. */
  readonly onChange = this.changes.onChange;
  private readonly tunnels: Set<Tunnel>;

  constructor(
    private readonly store: Store<TunnelRecord>,
    records: readonly TunnelRecord[],
  ) {
    this.tunnels = new Set(records.toSorted((a, b) => a.createdAt - b.createdAt).map(tunnelFromRecord));
  }

  /** Oldest first. */
  all(): Tunnel[] {
    return [...this.tunnels];
  }

  withPeer(nodeId: string): Tunnel[] {
    return this.all().filter(({ peer }) => peer.id === nodeId);
  }

  byId(id: string): Tunnel | undefined {
    return this.all().find((tunnel) => tunnel.id === id);
  }

  has(tunnel: Tunnel): boolean {
    return this.tunnels.has(tunnel);
  }

  add(tunnel: Tunnel): Promise<void> {
    this.tunnels.add(tunnel);
    return this.save(tunnel);
  }

  /** Moves the tunnel to its next state. This and `update` take effect at once, even if saving then fails. */
  async dispatch(tunnel: Tunnel, event: LiveEvent): Promise<void> {
    const state = step(tunnel.state, event, Date.now());
    if (state !== tunnel.state) await this.save(Object.assign(tunnel, { state }));
  }

  update(tunnel: Tunnel, changes: Changes): Promise<void> {
    return this.save(Object.assign(tunnel, changes));
  }

  async remove(tunnel: Tunnel): Promise<void> {
    if (!this.tunnels.delete(tunnel)) return;
    this.changes.emit();
    await this.store.remove(tunnel.interface);
  }

  private async save(tunnel: Tunnel): Promise<void> {
    this.changes.emit();
    if (this.has(tunnel)) await this.store.save(tunnel.interface, tunnelToRecord(tunnel));
  }
}
