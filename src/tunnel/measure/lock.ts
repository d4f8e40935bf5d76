import { createLocks } from '../../common/async.ts';
import type { WirescaleError } from '../../common/errors.ts';
import { DAEMON_INI } from '../../common/paths.ts';
import { createTokenBuckets } from '../../common/token-bucket.ts';
import { hasCapability } from '../../protocol/capabilities.ts';
import { type Channel, converse } from '../../protocol/channel.ts';
import { LOAD_SECONDS_PER_PEER } from '../../protocol/limits.ts';
import type { PathName } from '../../protocol/messages.ts';
import { shareableError } from '../../protocol/peer-errors.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { findPeer } from '../../tailnet/tailnet.ts';
import { noSuchTunnel } from '../lifecycle/teardown.ts';
import type { Services } from '../services.ts';
import { isEstablished } from '../state/states.ts';
import type { Tunnel } from '../state/tunnel.ts';

/** One measurement at a time on this host, since two would spoil each other's figures. Each ends with no traffic diverted. */
export class MeasuringLock {
  private readonly locks = createLocks();
  private readonly mayLoad = createTokenBuckets(LOAD_SECONDS_PER_PEER);

  constructor(private readonly services: Services) {}

  /** Waits for the lock, calls the tunnel's peer, and leads that conversation. */
  async lead<T>(tunnel: Tunnel, signal: AbortSignal, talk: (channel: Channel) => Promise<T>): Promise<T> {
    const { tailnet, dial } = this.services;
    const pair = await findPeer(tailnet, tunnel.peer);
    return this.run(pair, tunnel, signal, async () => converse(await dial(pair, 'talk', signal), pair, signal, talk));
  }

  /** Throws unless the caller has that tunnel with this host, which shows consent, and the lock is free. */
  async follow({ pair, signal }: Channel, tunnelId: string, task: (tunnel: Tunnel) => Promise<void>): Promise<void> {
    const tunnel = this.services.registry.byId(tunnelId);
    if (tunnel?.peer.id !== pair.peer.id || !isEstablished(tunnel)) throw noSuchTunnel(pair);
    if (!this.services.settings()['serve-load']) throw refusesLoad(pair, tunnel);
    if (this.locks.isHeld('host')) throw cannotMeasure(pair, 'it is in another measurement');
    await this.run(pair, tunnel, signal, () => task(tunnel));
  }

  /** Sends a transparent tunnel's traffic by that path for the time being. Undefined leaves it to the controller again. */
  async route(tunnel: Tunnel, path: PathName | undefined): Promise<void> {
    this.services.controllers.tell(tunnel, { type: 'measuring', path });
    await this.services.reconcile();
  }

  requireWorking(pair: Pair, tunnel: Tunnel): void {
    const { fault } = this.services.controllers.of(tunnel);
    if (fault) throw cannotMeasure(pair, fault.text);
  }

  /** Throws if the peer has had its share of load for now. */
  charge({ self, peer }: Pair, seconds: number): void {
    for (let second = 0; second < seconds; second++) {
      if (this.mayLoad(peer.id)) continue;
      const message = `${self.name} has carried enough load for ${peer.name}.`;
      throw shareableError('bench-failed', message, 'Try again in half an hour.');
    }
  }

  private run<T>(pair: Pair, tunnel: Tunnel, signal: AbortSignal, task: () => Promise<T>): Promise<T> {
    const attempt = async (): Promise<T> => {
      this.requireWorking(pair, tunnel);
      this.services.controllers.tell(tunnel, { type: 'measuring', path: 'tunnel' });
      return task().finally(() => this.route(tunnel, undefined));
    };
    return this.locks.hold('host', attempt, signal);
  }
}

/** Version 2.1.0 would end an on-demand tunnel that it cannot measure. These words make it watch the real traffic instead. */
function refusesLoad({ self }: Pair, tunnel: Tunnel): WirescaleError {
  const hint = `To allow that, set "serve-load = true" in ${DAEMON_INI} on ${self.name}.`;
  return tunnel.lifespan === 'on-demand' && !hasCapability(tunnel.theirs, 'watch')
    ? shareableError('protocol-error', `${self.name} takes a request for made-up load as an unknown message.`, hint)
    : shareableError('bench-failed', `${self.name} neither sends nor takes made-up load.`, hint);
}

function cannotMeasure({ self }: Pair, obstacle: string): WirescaleError {
  return shareableError('busy', `${self.name} cannot measure now: ${obstacle}.`, 'Try again later.');
}
