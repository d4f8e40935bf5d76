import type { Cidr } from '../../common/address.ts';
import { withinRunningTime } from '../../common/async.ts';
import { LIVENESS } from '../../common/durations.ts';
import { messageOf } from '../../common/errors.ts';
import { overlapTest, subtractNetworks } from '../../common/networks.ts';
import type { TunnelController } from '../control/controller.ts';
import type { Devices } from '../device/devices.ts';
import type { Tunnel } from '../state/tunnel.ts';

/** What WireGuard has, and what it should have. */
interface Applied {
  readonly present: ReadonlySet<Cidr>;
  readonly wanted: readonly Cidr[];
  readonly isNarrowed: boolean;
}

/**
 * Keeps one transparent tunnel's AllowedIPs equal to the sources that tailscaled takes from its peer. The gate judges by
 * source address, so this is what stops one peer from posing as another.
 */
export class AllowedIps {
  /** Why they could not be set. WireGuard may then accept sources that are no longer the peer's. */
  failure: string | undefined;
  private applied: Applied | undefined;

  constructor(
    private readonly tunnel: Tunnel,
    private readonly devices: Devices,
    private readonly controller: TunnelController,
  ) {}

  get areSet(): boolean {
    return this.applied !== undefined;
  }

  /** Adds what is missing. That must come before the rules that send such traffic into the tunnel. */
  async widen(wanted: readonly Cidr[]): Promise<void> {
    const before = this.applied;
    if (before?.wanted.join() === wanted.join()) return;
    const missing = wanted.filter((network) => !before?.present.has(network));
    const next = { present: new Set([...(before?.present ?? []), ...missing]), wanted, isNarrowed: !before };
    await this.apply(next, missing, () =>
      this.devices.changePeer(this.tunnel, { addAllowedIps: missing, replacesAllowedIps: !before }),
    );
  }

  /** Removes what the last `widen` did not want, once the rules no longer send it there. */
  async narrow(): Promise<void> {
    if (!this.applied || this.applied.isNarrowed) return;
    const { present, wanted } = this.applied;
    // A network that has only been merged into a wider one stays, since removing it could lose a packet.
    const isUnwanted = overlapTest(subtractNetworks([...present], wanted));
    const stale = [...present].filter(isUnwanted);
    const next = { present: new Set([...present].filter((each) => !isUnwanted(each))), wanted, isNarrowed: true };
    await this.apply(next, stale, () => this.devices.removeAllowedIps(this.tunnel, stale));
  }

  private async apply(next: Applied, changed: readonly Cidr[], change: () => Promise<void>): Promise<void> {
    this.failure = changed.length > 0 ? await this.attempt(change) : undefined;
    this.applied = this.failure ? undefined : next;
  }

  /** Gives the reason if the change failed. Every tunnel's lease waits for this, so a hung wireguard-go is not waited for. */
  private async attempt(change: () => Promise<void>): Promise<string | undefined> {
    try {
      const limitMs = this.tunnel.backend === 'kernel' ? Number.POSITIVE_INFINITY : LIVENESS.hungAfterMs;
      const changing = (): Promise<boolean> => change().then(() => true);
      const isDone = !this.controller.isWireGuardHung && (await withinRunningTime(limitMs, changing()));
      return isDone ? undefined : 'its wireguard-go does not answer';
    } catch (error) {
      return `its AllowedIPs cannot be set. ${messageOf(error)}`;
    }
  }
}
