import { createLocks, sleep } from '../../common/async.ts';
import { toWirescaleError } from '../../common/errors.ts';
import type { Operation, Reporter } from '../../common/report.ts';
import { randomHex } from '../../common/report.ts';
import type { DaemonSettings } from '../../config/daemon-file.ts';
import type { Channel } from '../../protocol/channel.ts';
import { converse } from '../../protocol/channel.ts';
import type { Dial } from '../../protocol/dial.ts';
import type { MessageOf } from '../../protocol/messages.ts';
import type { Wire } from '../../protocol/wire.ts';
import type { Pair } from '../../tailnet/identity.ts';
import type { Tailnet } from '../../tailnet/tailnet.ts';
import { findPeer } from '../../tailnet/tailnet.ts';
import type { Lifecycle } from '../device/lifecycle.ts';
import type { Teardowns } from '../device/teardown.ts';
import { noSuchTunnel } from '../device/teardown.ts';
import type { SavedTunnel } from '../state/records.ts';
import type { Registry } from '../state/registry.ts';
import type { SavedTunnels } from '../state/saved-tunnels.ts';
import { isRecreating } from '../state/saved-tunnels.ts';
import { isEstablished, isTakenDown } from '../state/states.ts';
import type { Tunnel } from '../state/tunnel.ts';
import type { Consent, ConsentQuery } from './consent.ts';
import type { Establisher } from './establish.ts';
import { answerOffer, sendOffer } from './offers.ts';
import type { PendingTunnel, Reserve, TunnelRequest } from './pending.ts';
import { createKemSupply } from './post-quantum.ts';
import type { UpgradeOptions } from './requests.ts';
import { checkRemoteInterface, describeUnapplied, findExisting, requirePrivilege } from './requests.ts';

const AFTER_CROSSING_MS = 50;

export interface Upgraded {
  readonly tunnel: Tunnel;
  readonly changed: boolean;
}

export interface Offer {
  readonly tunnelId: string;
  /** The name that the peer's end must have, if it matters. */
  readonly expectInterface: string | null;
}

/** Makes the tunnel with a peer whose daemon does not answer, if that peer speaks another protocol. */
export type OfferByOtherProtocol = (
  request: TunnelRequest,
  pending: PendingTunnel,
  offer: Offer,
  operation: Operation,
) => Promise<Tunnel | undefined>;

/** How to answer one request from a peer. */
export interface Acceptance {
  readonly signal: AbortSignal;
  /** Throws if the request has become void while it waited for its turn. */
  recheck?(): void;
  /** The peer's request shows that it no longer has its end of this tunnel. */
  isStale(tunnel: Tunnel): boolean;
  build(pending: PendingTunnel): Promise<Tunnel>;
}

/** Both sides of making a tunnel. Requests for one peer take turns, and those for different peers run in parallel. */
export interface Upgrades {
  /** Loads the post-quantum library and makes a key pair soon, so that the next upgrade waits for neither. */
  prepare(): void;
  initiate(pair: Pair, options: UpgradeOptions, operation: Operation): Promise<Upgraded>;
  /** One attempt to make a tunnel again, with its names and options. */
  recreate(saved: SavedTunnel, operation: Operation): Promise<void>;
  respond(channel: Channel, offer: MessageOf<'offer'>, report: Reporter): Promise<void>;
  /** The part of responding that is the same in any protocol. */
  accept(request: TunnelRequest, acceptance: Acceptance, report: Reporter): Promise<void>;
  /** Resolves when the requests so far for that peer have ended. */
  settled(nodeId: string): Promise<void>;
}

interface Dependencies {
  readonly registry: Pick<Registry, 'withPeer' | 'byId' | 'update'>;
  readonly savedTunnels: Pick<SavedTunnels, 'get' | 'noteUp'>;
  readonly teardowns: Pick<Teardowns, 'tearDown'>;
  readonly lifecycle: Pick<Lifecycle, 'remove'>;
  readonly establisher: Pick<Establisher, 'establish'>;
  readonly tailnet: Pick<Tailnet, 'find'>;
  readonly settings: () => Pick<DaemonSettings, 'post-quantum'>;
  readonly consent: Consent;
  readonly reserve: Reserve;
  readonly dial: Dial;
  readonly offerByOtherProtocol: OfferByOtherProtocol;
  readonly onUp: (tunnel: Tunnel, isRecreated: boolean, report: Reporter) => Promise<void>;
}

export function createUpgrades({
  registry,
  savedTunnels,
  teardowns,
  lifecycle,
  establisher,
  tailnet,
  settings,
  consent,
  reserve,
  dial,
  offerByOtherProtocol,
  onUp,
}: Dependencies): Upgrades {
  const [turns, kems] = [createLocks(), createKemSupply()];
  /** The peers that this host is making an offer to right now. */
  const offering = new Set<string>();

  function prepare(): void {
    if (settings()['post-quantum'] !== 'off') kems.refill();
  }

  async function finishRemovals(nodeId: string, report: Reporter): Promise<void> {
    for (const tunnel of registry.withPeer(nodeId))
      if (tunnel.state.name === 'closing') await lifecycle.remove(tunnel, report);
  }

  async function noteUp(tunnel: Tunnel, report: Reporter): Promise<void> {
    if (!isEstablished(tunnel)) return;
    const isRecreated = savedTunnels.get(tunnel.id) !== undefined;
    await savedTunnels.noteUp(tunnel).catch((error: unknown) => report.warn(toWirescaleError(error).message));
    // A `down` may have come in meanwhile, and be waiting for its turn.
    if (!isTakenDown(savedTunnels.get(tunnel.id))) await onUp(tunnel, isRecreated, report);
  }

  /** Undefined if the peer is making an offer of its own, which goes first. */
  async function negotiate(
    channel: Channel,
    request: TunnelRequest,
    pending: PendingTunnel,
    { tunnelId, expectInterface }: Offer,
    { id, report }: Operation,
  ): Promise<Tunnel | undefined> {
    const { peer } = request.pair;
    requirePrivilege(channel, request);
    const existing = registry.withPeer(peer.id).map((tunnel) => tunnel.id);
    const opening = { request: id, tunnel: tunnelId, expectInterface, existing };
    const agreement = await sendOffer(channel, pending, opening, settings()['post-quantum'], kems);
    if (!agreement) return undefined;
    report.step(`Agreed on keys and addresses with ${peer.name}`);
    return establisher.establish(channel, agreement, report);
  }

  async function makeOffer(
    request: TunnelRequest,
    offer: Offer,
    connect: () => Promise<Wire>,
    operation: Operation,
  ): Promise<Tunnel | undefined> {
    const { pair } = request;
    async function callPeer(pending: PendingTunnel): Promise<Tunnel | undefined> {
      const wire = await connect().catch(toWirescaleError);
      if (!(wire instanceof Error))
        return converse(wire, pair, operation.signal, (channel) =>
          negotiate(channel, request, pending, offer, operation),
        );
      const isUnanswered = wire.code === 'peer-has-no-daemon' || wire.code === 'peer-blocked';
      const tunnel = isUnanswered && (await offerByOtherProtocol(request, pending, offer, operation));
      if (!tunnel) throw wire;
      return tunnel;
    }

    offering.add(pair.peer.id);
    try {
      const tunnel = await reserve(request, callPeer);
      if (tunnel) await noteUp(tunnel, operation.report);
      return tunnel;
    } finally {
      offering.delete(pair.peer.id);
      prepare();
    }
  }

  /** Root has now asked for a tunnel that was made on demand, or for a benchmark. */
  async function makeLasting(tunnel: Tunnel, { origin }: TunnelRequest, report: Reporter): Promise<void> {
    await registry.update(tunnel, { origin, lifespan: 'lasting', persistent: tunnel.settings.persist });
    await noteUp(tunnel, report);
  }

  /** Persistence is the one option that a tunnel can take on while it is up. */
  async function makePersistent(tunnel: Tunnel): Promise<void> {
    await registry.update(tunnel, { persistent: true, overrides: { ...tunnel.overrides, persist: true } });
    await savedTunnels.noteUp(tunnel);
  }

  function accept(request: TunnelRequest, acceptance: Acceptance, report: Reporter): Promise<void> {
    const { peer } = request.pair;
    async function takeTurn(): Promise<void> {
      acceptance.signal.throwIfAborted();
      acceptance.recheck?.();
      // A tunnel that the peer has forgotten, as after its reboot, is dead and still holds its name.
      for (const tunnel of registry.withPeer(peer.id).filter(acceptance.isStale))
        await teardowns.tearDown(tunnel, { kind: 'lost', reason: `${peer.name} no longer has its end` }, report);
      await finishRemovals(peer.id, report);
      const tunnel = await reserve(request, acceptance.build);
      await noteUp(tunnel, report);
      report.step(`${tunnel.interface} is up`);
    }
    return turns.hold(peer.id, takeTurn, acceptance.signal);
  }

  return {
    prepare,
    accept,

    async initiate(pair, options, operation) {
      const { peer } = pair;
      const { report, signal } = operation;
      const before = registry.withPeer(peer.id).filter(isEstablished);
      const { lifespan = 'lasting' } = options;
      const query: ConsentQuery = options.isAutomatic
        ? { origin: 'auto', overrides: {}, lifespan, kind: 'transparent', isAutomatic: true }
        : { origin: 'command', overrides: options.settings, lifespan };
      const request = { ...(await consent.grant(pair, query, report)), suffixNumber: options.suffixNumber };
      function connect(): Promise<Wire> {
        report.step(`Calling ${peer.name} at ${peer.addresses[0]}`);
        return dial(pair, 'talk', signal);
      }

      async function attempt(): Promise<Upgraded | undefined> {
        await finishRemovals(peer.id, report);
        const existing = findExisting(request, options, registry.withPeer(peer.id), before);
        if (existing) {
          checkRemoteInterface(existing.remoteInterface, options.remoteInterface, peer);
          const mustLast = lifespan === 'lasting' && existing.lifespan !== 'lasting';
          if (mustLast) await makeLasting(existing, request, report);
          const mustPersist = options.settings.persist === true && !existing.persistent;
          if (mustPersist) await makePersistent(existing);
          const unapplied =
            !options.isAutomatic && lifespan === 'lasting' && describeUnapplied(request, options, existing);
          if (unapplied) report.warn(unapplied);
          return { tunnel: existing, changed: mustLast || mustPersist };
        }
        const offer = { tunnelId: randomHex(16), expectInterface: options.remoteInterface ?? null };
        const tunnel = await makeOffer(request, offer, connect, operation);
        return tunnel && { tunnel, changed: true };
      }

      for (;;) {
        if (turns.isHeld(peer.id)) report.step(`Waiting for another request with ${peer.name} to end`);
        const result = await turns.hold(peer.id, attempt, signal);
        if (result) return result;
        await sleep(AFTER_CROSSING_MS, signal);
      }
    },

    async recreate(saved, operation) {
      const { report, signal } = operation;
      const request = await consent.renew(await findPeer(tailnet, saved.peer), saved, report);
      // Dial before taking a turn. Where the ACLs forbid this call, its timeout must not hold up the peer's own
      // attempt.
      const dialing = dial(request.pair, 'talk', signal);
      const wire = await (saved.legacy ? dialing.catch(() => undefined) : dialing);
      async function takeTurn(): Promise<void> {
        await finishRemovals(saved.peer.id, report);
        const current = savedTunnels.get(saved.id);
        if (!current || !isRecreating(current) || registry.byId(saved.id)) return;
        const offer = { tunnelId: saved.id, expectInterface: saved.remoteInterface };
        if (await makeOffer(request, offer, () => dialing, operation)) report.step(`${saved.interface} is up again`);
      }
      await turns.hold(saved.peer.id, takeTurn).finally(() => wire?.close());
    },

    async respond(channel, offer, report) {
      const { tunnel: tunnelId, kind, lifespan, isAutomatic, existing } = offer;
      const { pair, signal } = channel;
      const { self, peer } = pair;
      const former = savedTunnels.get(tunnelId) ?? registry.byId(tunnelId);
      if (former && (former.peer.id !== peer.id || former.kind !== kind || existing.includes(tunnelId)))
        throw channel.violation('its tunnel id is taken');
      function rejectTakenDown(): void {
        if (isTakenDown(savedTunnels.get(tunnelId))) throw noSuchTunnel(pair, savedTunnels.get(tunnelId));
      }
      rejectTakenDown();
      const overrides = offer.ignoresFiles && kind === 'transparent' ? { transparent: true } : {};
      const request = await (former
        ? consent.renew(pair, former, report)
        : consent.grant(pair, { origin: 'peer', overrides, kind, lifespan, isAutomatic }, report));
      requirePrivilege(channel, request);
      // If both hosts offer at once, each would wait for the other's turn to end. The lower node ID keeps its turn.
      if (offering.has(peer.id) && self.id < peer.id) return channel.send({ type: 'crossed' });

      async function build(pending: PendingTunnel): Promise<Tunnel> {
        const agreement = await answerOffer(channel, pending, offer, settings()['post-quantum']);
        return establisher.establish({ ...channel, pair: request.pair }, agreement, report);
      }
      const isStale = ({ id }: Tunnel): boolean => !existing.includes(id);
      await accept(request, { signal, recheck: rejectTakenDown, isStale, build }, report);
    },

    settled: (nodeId) => turns.hold(nodeId, async () => undefined),
  };
}
