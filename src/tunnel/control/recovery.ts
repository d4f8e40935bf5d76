import { Backoff } from '../../common/backoff.ts';
import { RECOVERY } from '../../common/durations.ts';
import type { WirescaleError } from '../../common/errors.ts';
import { formatDuration } from '../../common/text.ts';
import type { Reason } from '../../protocol/notices.ts';
import type { TeardownCause } from '../state/states.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';
import type { Agenda } from './agenda.ts';
import type { TunnelEvent } from './events.ts';
import type { Liveness } from './liveness.ts';

/** The time from a first doubt about the path until it is known to work. */
interface Doubt {
  readonly began: number;
  readonly stalledBeforeMs: number;
  readonly retry: Backoff;
  attemptedAt: number;
  /** The peer's heartbeats have stopped. Without that, the check is only a precaution. */
  isSilent: boolean;
  /** The last call found no daemon on the peer. */
  wasRefused: boolean;
  /** Once a check has failed, only one that passes ends the doubt: the peer can be heard while one direction is dead. */
  checkFailedAt: number | undefined;
}

/** Decides when to check a tunnel's path with the peer, when that path is dead, and when to give the tunnel up. */
export class Recovery {
  /** Set while the path is dead. */
  fault: Reason | undefined;
  isMaintenanceUnderWay = false;
  private doubt: Doubt | undefined;
  private hasPeerHungUp = false;
  private hasKillSwitch = false;

  constructor(
    private readonly tunnel: Tunnel,
    private readonly liveness: Liveness,
  ) {}

  /** Null for no limit. */
  triesOf(setting: 'recover-tries' | 'recreate-tries'): number | null {
    const { kind, origin, lifespan, overrides, settings } = this.tunnel;
    if (setting === 'recreate-tries' && lifespan !== 'lasting') return 0;
    // Tailscale carries a transparent tunnel's traffic meanwhile, so there is no harm in trying for ever. Only the host
    // whose root typed the command makes it again; `auto` makes a new tunnel instead.
    const isHarmless =
      kind === 'transparent' &&
      overrides[setting] === undefined &&
      (setting === 'recover-tries' || origin === 'command');
    return isHarmless || this.hasKillSwitch || settings[setting] < 0 ? null : settings[setting];
  }

  /** Null for no limit, or while the path is not known to be dead. */
  triesLeft(now: number): number | null {
    const tries = this.triesOf('recover-tries');
    if (tries === null || !this.doubt || !this.fault) return null;
    return Math.max(0, tries - Math.floor((now - this.doubt.began) / RECOVERY.tryMs));
  }

  handle(event: TunnelEvent, agenda: Agenda): void {
    const { now } = agenda;
    if (event.type === 'read-counters' && typeof event.result === 'object') this.judgeSilence(agenda);
    else if (event.type === 'check-path' && this.doubt) this.afterAttempt(this.doubt, event.error, agenda);
    else if (event.type === 'path-checked') this.afterCheck(event.works, agenda);
    else if (event.type === 'host-moved') (this.tunnel.legacy ? this.doubt : this.suspect(now))?.retry.reset();
    else if (event.type === 'maintenance') this.isMaintenanceUnderWay = event.isUnderWay;
    else if (event.type === 'peer-daemon') this.hasPeerHungUp = event.isAway;
    else if (event.type === 'kill-switch') this.hasKillSwitch = event.isOn;

    const { doubt } = this;
    if (!doubt || this.isMaintenanceUnderWay) return;
    // The Python original sends no heartbeats, and a repair with it cuts the tailnet. So mere silence is not enough.
    if (this.tunnel.legacy && !this.liveness.provesDeath(now, doubt.began)) return;
    if (agenda.start('check-path', doubt.retry.readyAt)) doubt.attemptedAt = now;
  }

  private suspect(now: number): Doubt {
    this.doubt ??= {
      began: now,
      stalledBeforeMs: this.liveness.stalledMs,
      retry: new Backoff(isTransparent(this.tunnel) ? RECOVERY.transparentRetry : RECOVERY.retry),
      attemptedAt: now,
      isSilent: false,
      wasRefused: false,
      checkFailedAt: undefined,
    };
    return this.doubt;
  }

  private trust(): void {
    this.doubt = undefined;
    this.fault = undefined;
  }

  private judgeSilence(agenda: Agenda): void {
    const { now } = agenda;
    const { liveness, tunnel } = this;
    if (liveness.isSilent(now)) this.suspect(now).isSilent = true;
    const { doubt } = this;
    if (!doubt) return;
    const isHeardAgain = liveness.heardAt > doubt.began && !liveness.isSilent(now);
    if (doubt.isSilent && isHeardAgain && !this.isMaintenanceUnderWay && doubt.checkFailedAt === undefined) {
      this.trust();
      return;
    }

    const isDead = hasJustFailedCheck(doubt, now) || liveness.provesDeath(now, doubt.began);
    const expectsHeartbeats = !doubt.wasRefused && !this.hasPeerHungUp && !tunnel.legacy;
    const waitedMs = now - doubt.began - (liveness.stalledMs - doubt.stalledBeforeMs);
    const isOverdue = waitedMs >= (liveness.isBusy(now) ? RECOVERY.busyGraceMs : RECOVERY.idleGraceMs);
    if (isDead || (doubt.isSilent && !isHeardAgain && isOverdue && expectsHeartbeats)) {
      const text = `nothing has come from ${tunnel.peer.name} for ${formatDuration(now - liveness.heardAt)}`;
      this.fault ??= { code: 'path-dead', text };
    }
    // A repair that is under way may finish. It can be slow just because a hundred others are under way too.
    if (isDead && !this.isMaintenanceUnderWay) this.giveUpIfOutOfTries(agenda);
  }

  private afterCheck(works: boolean, agenda: Agenda): void {
    if (works) {
      this.liveness.hear(agenda.now);
      this.trust();
      return;
    }
    this.suspect(agenda.now).checkFailedAt = agenda.now;
    this.fault ??= { code: 'path-dead', text: 'its path no longer carries packets both ways' };
    if (this.triesOf('recover-tries') === 0) giveUp(agenda, 'lost', 'its path died, and recover-tries is 0');
  }

  private afterAttempt(doubt: Doubt, error: WirescaleError | undefined, agenda: Agenda): void {
    const { now } = agenda;
    const { name } = this.tunnel.peer;
    const code = error?.code;
    if (code === 'tunnel-ended') giveUp(agenda, 'agreed', `${name} took it down`);
    else if (code === 'no-such-tunnel') giveUp(agenda, 'lost', `${name} no longer has its end`);
    // `busy` only means that the peer's own repair has taken over.
    else if (error && code !== 'busy' && this.fault) {
      this.fault = { code: 'repair-failed', text: error.message };
      if (hasJustFailedCheck(doubt, now)) this.giveUpIfOutOfTries(agenda);
    }

    // A check that was only a precaution is repeated just while the tailnet may still be coming back.
    const isPrecaution = !doubt.isSilent && doubt.checkFailedAt === undefined;
    const isTailnetDown = code === 'peer-unreachable' || code === 'peer-lost';
    if (error && isPrecaution && !(isTailnetDown && now - doubt.began < RECOVERY.tailnetReturnsMs)) this.trust();

    doubt.wasRefused = code === 'peer-has-no-daemon';
    // Calls are cheap. In the first try they do not back off, so the repair starts as soon as the tailnet is back.
    if (code === 'peer-unreachable' && now - doubt.began < RECOVERY.tryMs) {
      doubt.retry.reset();
      doubt.retry.readyAt = doubt.attemptedAt + RECOVERY.retry.firstMs;
    } else doubt.retry.fail(now);
  }

  private giveUpIfOutOfTries(agenda: Agenda): void {
    if (this.triesLeft(agenda.now) === 0) giveUp(agenda, 'lost', `its recover-tries ran out (${this.fault?.text})`);
  }
}

function hasJustFailedCheck({ checkFailedAt }: Doubt, now: number): boolean {
  return checkFailedAt !== undefined && now - checkFailedAt < RECOVERY.failedCheckCountsMs;
}

function giveUp(agenda: Agenda, kind: TeardownCause['kind'], reason: string): void {
  agenda.add({ type: 'tear-down', cause: { kind, reason } });
}
