import { createChangeEmitter, now } from '../../common/async.ts';
import type { Tunnel } from '../state/tunnel.ts';
import { TunnelController } from './controller.ts';
import type { Action, TunnelEvent } from './events.ts';

/** Performs a controller's actions, and sees to its next deadline. */
type Drive = (tunnel: Tunnel, actions: readonly Action[]) => void;

/** Each tunnel's controller. Every event reaches one through `tell`, which reads the clocks for it. */
export class Controllers {
  /** Its listeners are called whenever some tunnel's traffic has changed its way. */
  readonly rerouted = createChangeEmitter();
  private readonly byTunnel = new WeakMap<Tunnel, TunnelController>();
  /** Actions wait here until the daemon has started. A command that runs without a daemon never performs them. */
  private readonly waiting: Parameters<Drive>[] = [];
  private drive: Drive = (...work) => void this.waiting.push(work);

  of(tunnel: Tunnel): TunnelController {
    const controller = this.byTunnel.get(tunnel) ?? new TunnelController(tunnel, Date.now());
    this.byTunnel.set(tunnel, controller);
    return controller;
  }

  tell(tunnel: Tunnel, event: TunnelEvent): void {
    this.drive(tunnel, this.of(tunnel).handle(event, now(), Date.now()));
  }

  driveWith(drive: Drive): void {
    this.drive = drive;
    for (const work of this.waiting.splice(0)) drive(...work);
  }
}
