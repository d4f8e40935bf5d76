// `wirescale peers`: asks each Linux peer what `doctor` would, but stops short of the punch.

import { childController, sleep, within } from '../../common/async.ts';
import { SURVEY } from '../../common/durations.ts';
import { toWirescaleError, type WirescaleError } from '../../common/errors.ts';
import { randomKey } from '../../common/keys.ts';
import { type Operation, orLog } from '../../common/report.ts';
import { converse } from '../../protocol/channel.ts';
import type { PathName } from '../../protocol/messages.ts';
import { couldRunWirescale, type Pair } from '../../tailnet/identity.ts';
import { splitId } from '../../tailnet/node-id.ts';
import type { Services } from '../../tunnel/services.ts';
import { isTransparent } from '../../tunnel/state/tunnel.ts';
import { type Answer, type Outlook, outlookFor } from './outlook.ts';

/** Most of the time goes on waiting for those that do not answer. Each call takes one of about 350 source ports. */
const PEERS_AT_ONCE = 128;
const PINGS = 4;

/** One entry of `wirescale peers --json`. */
export interface SurveyedPeer extends Omit<Answer, 'isUserspace'>, Outlook {
  readonly peer: string;
  readonly peerId: string;
  readonly address: string;
  /** The way that the traffic to its tailnet addresses takes now. */
  readonly path: PathName;
}

/** `slowerReason` gives what a trial has found against a tunnel with that node. No names mean all Linux peers. */
export async function survey(
  services: Services,
  names: readonly string[],
  slowerReason: (nodeId: string) => string | undefined,
  operation: Operation,
): Promise<SurveyedPeer[]> {
  const { tailnet, registry, controllers, wireguard, log } = services;
  const { self, peers } = await tailnet.everyone();
  const named = await Promise.all(names.map(async (name) => (await tailnet.resolve(name)).peer.id));
  const queue = peers.filter(({ id, os }) => (named.length > 0 ? named.includes(id) : os === 'linux'));
  const backend = await wireguard.choose().catch(orLog(log, 'find WireGuard'));
  const results: SurveyedPeer[] = [];
  async function work(): Promise<void> {
    for (let peer = queue.shift(); peer; peer = queue.shift()) {
      operation.signal.throwIfAborted();
      const { isUserspace, ...answer } = await askPeer(services, { self, peer }, operation);
      const tunnel = registry.withPeer(peer.id).find(isTransparent);
      const traffic = tunnel && controllers.of(tunnel).traffic;
      const facts = { ...answer, isUserspace: isUserspace || backend?.name === 'userspace' };
      results.push({
        peer: peer.name,
        peerId: splitId(peer.id).stableId,
        address: peer.addresses[0] ?? '',
        ...answer,
        path: traffic?.by === 'tunnel' ? 'tunnel' : 'tailscale',
        ...outlookFor(facts, traffic?.by === 'tunnel' ? undefined : (traffic?.reason.text ?? slowerReason(peer.id))),
      });
    }
  }
  await Promise.all(Array.from({ length: PEERS_AT_ONCE }, work));
  return results.sort((a, b) => (a.peer < b.peer ? -1 : 1));
}

async function askPeer(services: Services, pair: Pair, { id, signal }: Operation): Promise<Answer> {
  const { dial, loadPeerFile, log } = services;
  const { peer } = pair;
  const answer: { -readonly [Key in keyof Answer]: Answer[Key] } = {
    tailscale: 'offline',
    daemon: 'unknown',
    version: null,
    accepts: null,
    refusal: null,
  };
  if (!couldRunWirescale(peer)) return answer;
  const call = childController(signal);
  async function talk(): Promise<void> {
    // A file with an error would still call for a configured tunnel.
    const hasFile = await loadPeerFile(peer).then(Boolean, () => true);
    await converse(await dial(pair, 'talk', call.signal), pair, call.signal, async (channel) => {
      answer.daemon = 'running';
      channel.send({
        type: 'trial',
        request: id,
        kind: hasFile ? 'configured' : 'transparent',
        secret: randomKey(),
        isQuery: true,
      });
      answer.version = (await channel.expect('version')).version;
      channel.send({ type: 'willing' });
      answer.isUserspace = (await channel.expect('willing')).isUserspace;
      answer.accepts = true;
    });
  }
  function noteFailure(error: WirescaleError): void {
    if (call.signal.aborted) return;
    if (error.code === 'peer-has-no-daemon') answer.daemon = 'absent';
    else if (answer.version) Object.assign(answer, { accepts: false, refusal: error.message });
    else orLog(log, `ask ${peer.name}`)(error);
  }
  const talking = talk().catch((error: unknown) => noteFailure(toWirescaleError(error)));
  const [tailscale] = await Promise.all([findPath(services, pair, signal), within(SURVEY.callMs, talking)]);
  call.abort();
  const isBlocked = answer.daemon === 'unknown' && tailscale !== 'unreachable';
  return { ...answer, tailscale, daemon: isBlocked ? 'blocked' : answer.daemon };
}

/** Tailscale reaches an idle peer through a relay at first, even where it can go direct. */
async function findPath({ api }: Services, { peer }: Pair, signal: AbortSignal): Promise<Answer['tailscale']> {
  let found: Answer['tailscale'] = 'unreachable';
  for (let pings = 1; pings <= PINGS; pings++) {
    const path = await api.pathTo(peer.addresses[0] ?? '', SURVEY.pingMs);
    if (typeof path === 'object') return 'direct';
    if (path === undefined) return found;
    found = 'relayed';
    if (pings < PINGS) await sleep(SURVEY.betweenPingsMs, signal);
  }
  return found;
}
