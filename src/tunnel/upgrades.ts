import { createLocks, sleep } from '../common/async.ts';
import { WirescaleError } from '../common/errors.ts';
import { randomKey } from '../common/keys.ts';
import { type Operation, type Reporter, randomHex } from '../common/report.ts';
import { type PeerFile, peerFilePath } from '../config/load-peer.ts';
import { PEER_DEFAULTS, type PeerSettings } from '../config/peer-keys.ts';
import { type Layer, resolve } from '../config/precedence.ts';
import { type Channel, converse } from '../protocol/channel.ts';
import type { Dial } from '../protocol/dial.ts';
import { type Builders, establish } from '../protocol/establish.ts';
import { CONVERSATION_TIMEOUT_MS } from '../protocol/limits.ts';
import type { MessageOf } from '../protocol/messages.ts';
import { checkTerms, termsOf } from '../protocol/terms.ts';
import { type Pair, type Peer, rejectExpired } from '../tailnet/identity.ts';
import type { Pins } from '../tailnet/pins.ts';
import { type Draft, preferredName, type Wish, type WithDraft } from './drafts.ts';
import type { Registry } from './registry.ts';
import type { Tunnel } from './tunnel.ts';

const AFTER_CROSSING_MS = 50;

export interface UpgradeOptions {
  /** The options that override the peer file. */
  readonly settings: Partial<PeerSettings>;
  readonly suffixNumber?: number;
  readonly remoteInterface?: string;
}

export interface Upgraded {
  readonly tunnel: Tunnel;
  readonly changed: boolean;
}

/** Both sides of making a tunnel. Requests take turns for one peer, and run in parallel for different ones. */
export interface Upgrades {
  ask(pair: Pair, options: UpgradeOptions, operation: Operation): Promise<Upgraded>;
  answer(channel: Channel, offer: MessageOf<'offer'>, report: Reporter): Promise<void>;
  /** Resolves when the requests so far for that peer have ended. */
  settled(nodeId: string): Promise<void>;
}

interface Dependencies extends Builders {
  readonly registry: Registry;
  readonly withDraft: WithDraft;
  readonly dial: Dial;
  readonly pins: Pick<Pins, 'verify'>;
  readonly loadPeerFile: (peer: Peer) => Promise<PeerFile | undefined>;
  /** The daemon's defaults for incoming requests. */
  readonly incomingDefaults: Partial<PeerSettings>;
}

export function createUpgrades(dependencies: Dependencies): Upgrades {
  const { registry, lifecycle, withDraft, dial, pins, loadPeerFile, incomingDefaults } = dependencies;
  const turns = createLocks();
  /** The peers that we are making an offer to right now. */
  const offering = new Set<string>();

  /** Root's consent to a tunnel with this very node, as a peer file. */
  async function consent(pair: Pair, report: Reporter): Promise<PeerFile> {
    rejectExpired(pair.peer);
    const file = await loadPeerFile(pair.peer);
    if (!file) throw noPeerFile(pair);
    await pins.verify(pair.peer);
    for (const warning of file.warnings) report.warn(warning);
    return file;
  }

  async function clearAway(tunnels: readonly Tunnel[], report: Reporter): Promise<void> {
    for (const tunnel of tunnels) await lifecycle.remove(tunnel, report);
  }

  /** Undefined if the peer is making us an offer of its own, which goes first. */
  async function offer(
    pair: Pair,
    draft: Draft,
    options: UpgradeOptions,
    { id, report, signal }: Operation,
  ): Promise<Tunnel | undefined> {
    const [tunnelId, secret] = [randomHex(16), randomKey()];
    report.step(`Calling ${pair.peer.name} at ${pair.peer.addresses[0]}`);
    return converse(await dial(pair, signal), pair, signal, async (channel) => {
      channel.send({
        type: 'offer',
        request: id,
        kind: 'configured',
        tunnel: tunnelId,
        secret,
        terms: termsOf(draft, secret),
        expectInterface: options.remoteInterface ?? null,
        existing: registry.withPeer(pair.peer.id).map((tunnel) => tunnel.id),
      });
      const reply = await channel.expectWithin(CONVERSATION_TIMEOUT_MS, 'answer', 'crossed');
      if (reply.type === 'crossed') return undefined;
      checkTerms(reply.terms, draft.settings, secret, pair);
      report.step(`Agreed on keys and addresses with ${pair.peer.name}`);
      return establish(dependencies, channel, { tunnelId, secret, role: 'asker', draft, theirs: reply.terms }, report);
    });
  }

  return {
    async ask(pair, options, operation) {
      const { peer } = pair;
      const { report, signal } = operation;
      const before = registry.withPeer(peer.id).filter(({ stage }) => stage === 'up');
      const file = await consent(pair, report);
      const layers = (suffix: number): Layer<PeerSettings>[] => [
        { source: 'file', values: file.settings(suffix) },
        { source: 'command line', values: options.settings },
      ];
      const wish = { ...wishFrom(pair, layers), suffixNumber: options.suffixNumber };

      async function attempt(): Promise<Upgraded | undefined> {
        await clearAway(
          registry.withPeer(peer.id).filter(({ stage }) => stage === 'closing'),
          report,
        );
        const existing = alreadyGranted(wish, options, registry.withPeer(peer.id), before);
        if (existing) {
          checkRemoteInterface(existing.remoteInterface, options.remoteInterface, peer);
          return { tunnel: existing, changed: false };
        }
        offering.add(peer.id);
        const tunnel = await withDraft(wish, (draft) => offer(pair, draft, options, operation)).finally(() =>
          offering.delete(peer.id),
        );
        return tunnel && { tunnel, changed: true };
      }

      for (;;) {
        if (turns.isHeld(peer.id)) report.step(`Waiting for another request with ${peer.name} to end`);
        const result = await turns.hold(peer.id, attempt, signal);
        if (result) return result;
        await sleep(AFTER_CROSSING_MS, signal);
      }
    },

    async answer(channel, offer, report) {
      const { pair, signal } = channel;
      const { self, peer } = pair;
      const file = await consent(pair, report);
      // Each would wait for the other's turn to end. The lower node ID keeps its turn; the other gives way.
      if (offering.has(peer.id) && self.id < peer.id) return channel.send({ type: 'crossed' });
      const wish = wishFrom(pair, (suffix) => [
        { source: 'daemon', values: incomingDefaults },
        { source: 'file', values: file.settings(suffix) },
      ]);

      async function accept(draft: Draft): Promise<void> {
        const { tunnel: tunnelId, secret, terms: theirs } = offer;
        checkRemoteInterface(draft.interface, offer.expectInterface, self);
        checkTerms(theirs, draft.settings, secret, pair);
        channel.send({ type: 'answer', terms: termsOf(draft, secret) });
        const tunnel = await establish(
          dependencies,
          channel,
          { tunnelId, secret, role: 'answerer', draft, theirs },
          report,
        );
        report.step(`${tunnel.interface} is up`);
      }

      await turns.hold(
        peer.id,
        async () => {
          // A tunnel that the peer has forgotten, as after its reboot, is dead and holds the name.
          const isDead = ({ id, stage }: Tunnel): boolean => stage === 'closing' || !offer.existing.includes(id);
          signal.throwIfAborted();
          await clearAway(registry.withPeer(peer.id).filter(isDead), report);
          await withDraft(wish, accept);
        },
        signal,
      );
    },

    settled: (nodeId) => turns.hold(nodeId, async () => undefined),
  };
}

function wishFrom(pair: Pair, layers: (suffix: number) => Layer<PeerSettings>[]): Wish {
  return { pair, settingsFor: (suffix) => resolve(PEER_DEFAULTS, ...layers(suffix)).values };
}

/** The tunnel that makes a request needless, if there is one. */
function alreadyGranted(
  wish: Wish,
  options: UpgradeOptions,
  tunnels: readonly Tunnel[],
  before: readonly Tunnel[],
): Tunnel | undefined {
  const namesake = tunnels.find((tunnel) => tunnel.interface === preferredName(wish));
  if (options.suffixNumber !== undefined) return namesake;
  const fitting = options.settings.interface ? tunnels.filter((tunnel) => tunnel === namesake) : tunnels;
  // With `suffix` each request adds a tunnel, unless the peer's own request has just done so.
  if (wish.settingsFor(0).suffix)
    return fitting.find((tunnel) => tunnel.role === 'answerer' && !before.includes(tunnel));
  return namesake ?? fitting[0];
}

function checkRemoteInterface(actual: string, expected: string | null | undefined, answerer: Peer): void {
  if (!expected || expected === actual) return;
  throw new WirescaleError(
    'remote-interface-mismatch',
    `${answerer.name} names its interface ${actual}, not ${expected}.`,
    {
      hint: `Change --remote-interface, or set "interface = ${expected}" in the peer file on ${answerer.name}.`,
      shareable: true,
    },
  );
}

function noPeerFile({ self, peer }: Pair): WirescaleError {
  return new WirescaleError(
    'no-peer-file',
    `${self.name} has no peer file for ${peer.name}; a tunnel needs one on each host.`,
    {
      hint: `Create ${peerFilePath(peer.name)} on ${self.name}, with an Address and AllowedIPs.`,
      shareable: true,
    },
  );
}
