import { createAlarm, sleep } from '../../common/async.ts';
import { REVOCATION } from '../../common/durations.ts';
import { logFailure, orLog, ownOperation } from '../../common/report.ts';
import type { Peer } from '../../tailnet/identity.ts';
import { tearDown } from '../lifecycle/teardown.ts';
import { objectionTo } from '../negotiate/consent.ts';
import { takeDown } from '../negotiate/down.ts';
import type { Services } from '../services.ts';
import { isRecreating } from '../state/saved-tunnels.ts';
import { isEstablished } from '../state/states.ts';
import type { Tunnel } from '../state/tunnel.ts';

/** Ends the tunnels that the tailnet no longer vouches for, or that root no longer consents to. */
export class Revocation {
  private readonly alarm = createAlarm();
  /** The peers that the last review found valid, by node ID. */
  private valid = new Map<string, Peer>();
  /** Logging in again passes through the same states as logging out, so only a second such finding ends a tunnel. */
  private revokedOnce = new Set<string>();

  /** `onPeerBack` is called when a peer that was revoked or offline is valid and online. */
  constructor(
    private readonly services: Services,
    private readonly onPeerBack: (nodeId: string) => void,
  ) {}

  /** The tailnet, daemon.ini or the set of tunnels may have changed. */
  reviewSoon(): void {
    this.alarm.ring();
  }

  async keepReviewing(): Promise<void> {
    const { tasks, log } = this.services;
    for (;;) {
      await this.review().catch((error: unknown) => logFailure(log, error));
      await sleep(REVOCATION.betweenReviewsMs, tasks.signal);
      if (this.revokedOnce.size === 0) await this.alarm.sleep(this.untilNextExpiry(), tasks.signal);
    }
  }

  private async review(): Promise<void> {
    const { services, valid: wasValid, revokedOnce: wasRevoked } = this;
    const { registry, savedTunnels, controllers, tailnet, tasks } = services;
    const peers = [...savedTunnels.all().filter(isRecreating), ...registry.all()].map(({ peer }) => peer);
    const nodes = [...new Map(peers.map((peer) => [peer.id, peer])).values()];
    const validities = nodes.length > 0 ? await tailnet.checkValidity(nodes) : [];
    this.valid = new Map();
    this.revokedOnce = new Set();
    for (const [id, validity] of validities) {
      const tunnels = registry.withPeer(id).filter(isEstablished);
      if ('peer' in validity) {
        this.valid.set(id, validity.peer);
        if (validity.peer.online && !wasValid.get(id)?.online) this.onPeerBack(id);
        for (const tunnel of tunnels) await this.checkConsent(tunnel, validity.peer);
      } else if (wasRevoked.has(id)) {
        const cause = { kind: 'suspended', reason: validity.revoked } as const;
        for (const tunnel of tunnels) tasks.run(() => tearDown(services, tunnel, cause));
      } else if (tunnels.length > 0) this.revokedOnce.add(id);
    }
    for (const tunnel of registry.all())
      controllers.tell(tunnel, { type: 'peer-described', node: this.valid.get(tunnel.peer.id) });
  }

  private async checkConsent(tunnel: Tunnel, peer: Peer): Promise<void> {
    const { registry, settings, tasks, log } = this.services;
    const [address = tunnel.peer.address] = peer.addresses;
    if (address !== tunnel.peer.address) {
      const saving = registry.update(tunnel, { peer: { ...tunnel.peer, address } });
      await saving.catch(orLog(log, `save the new address of ${peer.name}`, 'warn'));
    }
    const cause = objectionTo(tunnel, peer, settings());
    if (cause) tasks.run(() => takeDown(this.services, tunnel, cause, ownOperation(log, tasks.signal)));
  }

  private untilNextExpiry(): number {
    const expiries = [...this.valid.values()].flatMap(({ keyExpiry }) => (keyExpiry ? [keyExpiry - Date.now()] : []));
    return Math.min(REVOCATION.longestPauseMs, ...expiries);
  }
}
