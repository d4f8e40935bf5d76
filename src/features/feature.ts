import type { PortRange } from '../common/ports.ts';
import type { HostSnapshot } from '../routing/model.ts';
import type { FeaturePlan } from '../routing/plan.ts';
import type { UpgradeHooks } from '../tunnel/negotiate/upgrades.ts';

/**
 * What the daemon asks of every feature; daemon/wiring.ts lists them. What only one feature does is not here: the daemon
 * calls that feature by name.
 */
export interface Feature extends UpgradeHooks {
  /** What it wants on the host just now, if anything. `ports` are the UDP ports of tunnels and punches. */
  plan?(snapshot: HostSnapshot, ports: readonly PortRange[]): FeaturePlan | undefined;
  /** Starts its background work. */
  start?(): void;
  /** Anything about the tailnet may have changed. */
  onTailnetChange?(): void;
  /** daemon.ini has been reread. */
  onReload?(): void;
}
