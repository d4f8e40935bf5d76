import { toWirescaleError, type WirescaleError } from '../../common/errors.ts';
import type { Outlet } from '../../routing/model.ts';
import { chooseOutlet, mayTakeLarger } from '../../routing/splice/outlet.ts';
import type { Platform } from '../platform.ts';

/** Follows whether, and where, packets may be taken from Tailscale's link. */
export class OutletWatch {
  outlet: Outlet | undefined;
  /** Set while a tunnel would escape something that the host has put on that link. */
  obstacle: WirescaleError | undefined;
  /** Whether TCP may use packets above Tailscale's MTU. */
  allowsLarger = false;

  constructor(private readonly platform: Pick<Platform, 'readTailscaleLink' | 'settings'>) {}

  /** Gives whether the answer has changed. */
  async look(): Promise<boolean> {
    const link = await this.platform.readTailscaleLink();
    const { outlet, obstacle, allowsLarger } = this;
    this.allowsLarger = link !== undefined && this.platform.settings()['use-path-mtu'] && mayTakeLarger(link);
    try {
      this.outlet = link && chooseOutlet(link, this.platform.settings());
      this.obstacle = undefined;
    } catch (error) {
      this.outlet = undefined;
      this.obstacle = toWirescaleError(error);
    }
    return this.outlet !== outlet || this.obstacle?.message !== obstacle?.message || this.allowsLarger !== allowsLarger;
  }
}
