import { sleep } from '../../common/async.ts';
import { CALLS } from '../../common/durations.ts';
import { toWirescaleError } from '../../common/errors.ts';
import {
  fieldsOf,
  type Operation,
  orLog,
  orWarn,
  type Progress,
  type Reporter,
  randomHex,
  reportAbout,
} from '../../common/report.ts';
import { type Channel, converse } from '../../protocol/channel.ts';
import type { MessageOf } from '../../protocol/messages.ts';
import type { Wire } from '../../protocol/wire.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { findPeer } from '../../tailnet/tailnet.ts';
import { removeLink, tearDown, tunnelEnded } from '../lifecycle/teardown.ts';
import type { Services } from '../services.ts';
import type { SavedTunnel } from '../state/records.ts';
import { isRecreating } from '../state/saved-tunnels.ts';
import { isEstablished, isTakenDown } from '../state/states.ts';
import { isTransparent, type Tunnel } from '../state/tunnel.ts';
import { type ConsentQuery, renewConsent, requireConsent } from './consent.ts';
import { establish } from './establish.ts';
import { answerOffer, sendOffer } from './offers.ts';
import { type PendingTunnel, reserve, type TunnelRequest } from './pending.ts';
import { awaitFirstProof } from './proof.ts';
import {
  checkRemoteInterface,
  describeUnapplied,
  findExisting,
  requirePrivilege,
  type UpgradeOptions,
} from './requests.ts';

export interface Upgraded {
  readonly tunnel: Tunnel;
  readonly changed: boolean;
}

export interface Offer {
  readonly tunnelId: string;
  /** The name that the peer's end must have, if it matters. */
  readonly expectInterface: string | null;
}

/** Where features take part in making a tunnel. */
export interface UpgradeHooks {
  /** Throws if this host cannot have the tunnel. Nothing has changed on either host yet. */
  checkPending?(pending: PendingTunnel, pair: Pair): Promise<void>;
  /** Both hosts have finished making the tunnel. A failure here is only a warning. */
  onUp?(tunnel: Tunnel, isRecreated: boolean, report: Reporter): Promise<void>;
}

/** Makes the tunnel with a peer whose daemon does not answer. Undefined unless that peer runs the Python original. */
export type OfferToOriginal = (
  request: TunnelRequest,
  pending: PendingTunnel,
  offer: Offer,
  operation: Operation,
) => Promise<Tunnel | undefined>;

/** How to answer one request from a peer, in either protocol. */
export interface Acceptance {
  /** Throws if the request has become void while it waited. */
  recheck?(): void;
  /** The peer's request shows that it no longer has its end of this tunnel. */
  isStale(tunnel: Tunnel): boolean;
  build(pending: PendingTunnel): Promise<Tunnel>;
}

/** Both sides of making a tunnel. Requests for one peer run one at a time, and those for different peers in parallel. */
export class Upgrades {
  private readonly reserved = new Set<PendingTunnel>();
  /** The peers that this host is making an offer to right now. */
  private readonly offering = new Set<string>();
  /** The peers' requests that wait for an earlier one to end. */
  private readonly waiting = new Set<TunnelRequest>();

  constructor(
    private readonly services: Services,
    private readonly features: readonly UpgradeHooks[],
    private readonly offerToOriginal: OfferToOriginal,
  ) {}

  async initiate(pair: Pair, options: UpgradeOptions, given: Operation): Promise<Upgraded> {
    const { registry, negotiations, dial } = this.services;
    const { peer } = pair;
    const operation = { ...given, report: reportAbout(given.report, { peer: peer.name }) };
    const { report, signal } = operation;
    const { lifespan, suffixNumber } = options;
    const before = registry.withPeer(peer.id).filter(isEstablished);
    // A configured tunnel has addresses of its own, so it does nothing for the traffic that has brought this one.
    const isBesideFile = lifespan === 'on-demand' && (before.length > 0 || (await this.services.loadPeerFile(peer)));
    const query: ConsentQuery = options.isAutomatic
      ? {
          origin: 'auto',
          overrides: isBesideFile ? { transparent: true } : {},
          lifespan,
          kind: 'transparent',
          isAutomatic: true,
        }
      : { origin: 'command', overrides: options.settings, lifespan };
    const request = { ...(await requireConsent(this.services, pair, query, report)), suffixNumber };
    function connect(): Promise<Wire> {
      report.step(`Calling ${peer.name} at ${peer.addresses[0]}`);
      return dial(pair, 'talk', signal);
    }

    const attempt = async (): Promise<Upgraded | undefined> => {
      await this.finishRemovals(peer.id, report);
      const existing = findExisting(request, options, registry.withPeer(peer.id), before);
      if (existing) return { tunnel: existing, changed: await this.amend(existing, request, options, report) };
      const offer = { tunnelId: randomHex(16), expectInterface: options.remoteInterface ?? null };
      const tunnel = await this.makeOffer(request, offer, connect, operation);
      return tunnel && { tunnel, changed: true };
    };
    for (;;) {
      if (negotiations.isHeld(peer.id)) report.step(`Waiting for another request with ${peer.name} to end`);
      const result = await negotiations.hold(peer.id, attempt, signal);
      if (result) return result;
      await sleep(CALLS.afterCrossingMs, signal);
    }
  }

  /** One attempt to make a tunnel again, with its names and options. Gives the tunnel if this attempt made it. */
  async recreate(saved: SavedTunnel, operation: Operation): Promise<Tunnel | undefined> {
    const { registry, savedTunnels, negotiations, tailnet, dial, log } = this.services;
    const { report, signal } = operation;
    const request = await renewConsent(this.services, await findPeer(tailnet, saved.peer), saved, report);
    // Dial before taking the lock. Where the ACLs forbid this call, its timeout must not delay the peer's own attempt.
    const dialing = dial(request.pair, 'talk', signal);
    const wire = await (saved.legacy ? dialing.catch(orLog(log, `call ${saved.peer.name}`)) : dialing);
    const attempt = async (): Promise<Tunnel | undefined> => {
      await this.finishRemovals(saved.peer.id, report);
      const current = savedTunnels.get(saved.id);
      if (!current || !isRecreating(current) || registry.byId(saved.id)) return undefined;
      const offer = { tunnelId: saved.id, expectInterface: saved.remoteInterface };
      return this.makeOffer(request, offer, () => dialing, operation);
    };
    return negotiations.hold(saved.peer.id, attempt).finally(() => wire?.close());
  }

  /** Gives undefined if this host's own offer goes first. */
  async respond(channel: Channel, offer: MessageOf<'offer'>, report: Reporter): Promise<Tunnel | undefined> {
    const { services } = this;
    const { registry, savedTunnels, settings } = services;
    const { tunnel: tunnelId, kind, lifespan, isAutomatic, existing } = offer;
    const { pair, signal } = channel;
    const { self, peer } = pair;
    const former = savedTunnels.get(tunnelId) ?? registry.byId(tunnelId);
    if (former && (former.peer.id !== peer.id || former.kind !== kind || existing.includes(tunnelId)))
      throw channel.violation('its tunnel id is taken');
    function recheck(): void {
      if (isTakenDown(savedTunnels.get(tunnelId))) throw tunnelEnded(self);
    }
    recheck();
    const overrides = offer.ignoresFiles && kind === 'transparent' ? { transparent: true } : {};
    const request = await (former
      ? renewConsent(services, pair, former, report)
      : requireConsent(services, pair, { origin: 'peer', overrides, kind, lifespan, isAutomatic }, report));
    requirePrivilege(channel, request);
    // If both hosts offer at once, each would wait for the other's lock. The offer of the lower node ID goes first.
    if (this.offering.has(peer.id) && self.id < peer.id) return void channel.send({ type: 'crossed' });

    async function build(pending: PendingTunnel): Promise<Tunnel> {
      const agreement = await answerOffer(channel, pending, offer, settings()['post-quantum']);
      return establish(services, { ...channel, pair: request.pair }, agreement, report);
    }
    return this.accept(request, { recheck, isStale: ({ id }) => !existing.includes(id), build }, { report, signal });
  }

  accept(request: TunnelRequest, acceptance: Acceptance, { report, signal }: Progress): Promise<Tunnel> {
    const { registry, negotiations } = this.services;
    const { peer } = request.pair;
    const attempt = async (): Promise<Tunnel> => {
      signal.throwIfAborted();
      acceptance.recheck?.();
      // A tunnel that the peer has forgotten, as after its reboot, is dead and still has the name.
      for (const tunnel of registry.withPeer(peer.id).filter(acceptance.isStale))
        await tearDown(this.services, tunnel, { kind: 'lost', reason: `${peer.name} no longer has its end` });
      await this.finishRemovals(peer.id, report);
      const tunnel = await this.prepared(request, acceptance.build);
      await this.noteUp(tunnel, report);
      return tunnel;
    };
    this.waiting.add(request);
    return negotiations.hold(peer.id, attempt, signal).finally(() => this.waiting.delete(request));
  }

  /** Undefined if the peer is making an offer of its own, which goes first. */
  private async makeOffer(
    request: TunnelRequest,
    offer: Offer,
    connect: () => Promise<Wire>,
    operation: Operation,
  ): Promise<Tunnel | undefined> {
    const { services } = this;
    const { pair } = request;
    const { peer } = pair;
    const { id, report, signal } = operation;
    // A peer whose offer waits here keeps its own lock meanwhile, so it could never answer an offer from this host.
    if ([...this.waiting].some((other) => other.pair.peer.id === peer.id)) return undefined;

    const callPeer = async (pending: PendingTunnel): Promise<Tunnel | undefined> => {
      const wire = await connect().catch(toWirescaleError);
      if (wire instanceof Error) {
        const isUnanswered = wire.code === 'peer-has-no-daemon' || wire.code === 'peer-blocked';
        const tunnel = isUnanswered && (await this.offerToOriginal(request, pending, offer, operation));
        if (!tunnel) throw wire;
        return tunnel;
      }
      return converse(wire, pair, signal, async (channel) => {
        requirePrivilege(channel, request);
        const existing = services.registry.withPeer(peer.id).map((tunnel) => tunnel.id);
        const opening = { request: id, tunnel: offer.tunnelId, expectInterface: offer.expectInterface, existing };
        const agreement = await sendOffer(channel, pending, opening, services.settings()['post-quantum']);
        if (!agreement) return undefined;
        report.step(`Agreed on keys and addresses with ${peer.name}`);
        return establish(services, channel, agreement, report);
      });
    };
    this.offering.add(peer.id);
    try {
      const tunnel = await this.prepared(request, callPeer);
      if (tunnel) await this.noteUp(tunnel, report);
      return tunnel;
    } finally {
      this.offering.delete(peer.id);
    }
  }

  private prepared<T>(request: TunnelRequest, use: (pending: PendingTunnel) => Promise<T>): Promise<T> {
    return reserve(this.services, this.reserved, request, async (pending) => {
      for (const feature of this.features) await feature.checkPending?.(pending, request.pair);
      return use(pending);
    });
  }

  /** Applies what a tunnel can take on while it is up: that it is to last, and to persist. Says whether that changed it. */
  private async amend(
    tunnel: Tunnel,
    request: TunnelRequest,
    options: UpgradeOptions,
    report: Reporter,
  ): Promise<boolean> {
    const { registry, savedTunnels } = this.services;
    const { origin, lifespan } = request;
    checkRemoteInterface(tunnel.remoteInterface, options.remoteInterface, request.pair.peer);
    const mustLast = lifespan === 'lasting' && tunnel.lifespan !== 'lasting';
    if (mustLast) {
      await registry.update(tunnel, { origin, lifespan, persistent: tunnel.settings.persist });
      await this.noteUp(tunnel, report);
    }
    const mustPersist = options.settings.persist === true && !tunnel.persistent;
    if (mustPersist) {
      await registry.update(tunnel, { persistent: true, overrides: { ...tunnel.overrides, persist: true } });
      await savedTunnels.noteUp(tunnel);
    }
    const unapplied = !options.isAutomatic && lifespan === 'lasting' && describeUnapplied(request, options, tunnel);
    if (unapplied) report.warn(unapplied);
    return mustLast || mustPersist;
  }

  private async finishRemovals(nodeId: string, report: Reporter): Promise<void> {
    for (const tunnel of this.services.registry.withPeer(nodeId))
      if (tunnel.state.name === 'closing') await removeLink(this.services, tunnel, report);
  }

  private async noteUp(tunnel: Tunnel, report: Reporter): Promise<void> {
    const { savedTunnels, holds } = this.services;
    if (!isEstablished(tunnel)) return;
    const isRecreated = savedTunnels.get(tunnel.id) !== undefined;
    await savedTunnels.noteUp(tunnel).catch(orWarn(report));
    // A `down` may have come in meanwhile, and be waiting for this request to end.
    if (isTakenDown(savedTunnels.get(tunnel.id))) return;
    if (isTransparent(tunnel)) {
      if (tunnel.lifespan === 'lasting') await holds.lift(tunnel.peer.id).catch(orWarn(report));
      // Nobody waits for an on-demand tunnel, and its controller logs how the proof goes.
      if (tunnel.lifespan !== 'on-demand')
        await awaitFirstProof(this.services, tunnel, reportAbout(report, fieldsOf(tunnel)));
    }
    for (const feature of this.features) await feature.onUp?.(tunnel, isRecreated, report).catch(orWarn(report));
  }
}
