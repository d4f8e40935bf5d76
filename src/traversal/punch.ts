import { type Endpoint, formatEndpoint } from '../common/address.ts';
import { abortable, now } from '../common/async.ts';
import { WirescaleError } from '../common/errors.ts';
import type { Key } from '../common/keys.ts';
import type { Reporter } from '../common/report.ts';
import type { LocalAddress } from '../host/survey.ts';
import type { Channel } from '../protocol/channel.ts';
import { type Candidate, classifyNat, type NatKind, ownCandidates, type PathKind, probeTargets } from './candidates.ts';
import { drive } from './drive.ts';
import { createProbeCodec } from './probe.ts';
import { Prober, type Proof } from './prober.ts';
import { reflect } from './reflect.ts';
import type { UdpSocket } from './udp.ts';

/**
 * A primer must pass our own NAT and die before the peer's. How deep ours is cannot be known,
 * so each round guesses anew: a home router, two routers in a row, a carrier's NAT.
 */
const PRIMER_TTLS = [2, 3, 6] as const;
const PRIMER = Buffer.of(0);
const ROUND_MS = 1300;
const MAX_ROUND_TRIP_MS = 3000;
const HOLD_OPEN_MS = 5000;

export interface Network {
  /** The socket's packets stay out of every tunnel. */
  openSocket(port: number): Promise<UdpSocket>;
  /** Removes what the host was given for sockets that are now closed. */
  tidy(): Promise<void>;
  localAddresses(): Promise<LocalAddress[]>;
  stunServers(): Promise<Endpoint[]>;
  /** Empty if the name does not resolve. */
  lookUp(hostAndPort: string): Promise<Endpoint[]>;
}

export interface PunchRequest {
  readonly channel: Channel;
  readonly secret: Key;
  /** The leader picks the path, and decides when to try again. */
  readonly leads: boolean;
  /** ListenPort and Endpoint from the peer file. */
  readonly fixedPort: number | null;
  readonly fixedEndpoint: string | null;
  readonly report: Reporter;
}

/** A proven path, held open by our socket until `release` frees the port for WireGuard. */
export interface Path {
  readonly port: number;
  readonly endpoint: Endpoint;
  readonly kind: PathKind;
  release(): Promise<void>;
}

interface Outcome {
  readonly found: Pick<Path, 'endpoint' | 'kind'> | undefined;
  readonly ownNat: NatKind;
  readonly peerNat: NatKind;
}

export function punch(network: Network, request: PunchRequest): Promise<Path> {
  return findPath(network, request).catch(async (error: unknown) => {
    await network.tidy();
    throw error;
  });
}

async function findPath(network: Network, request: PunchRequest): Promise<Path> {
  const { channel, leads, report } = request;
  for (let round = 0; ; round++) {
    // A failed round may have left NAT state that spoils its port.
    const socket = await network.openSocket(request.fixedPort ?? 0);
    const outcome = await runRound(network, request, socket, round).catch(async (error: unknown) => {
      await socket.close();
      throw error;
    });
    if (outcome.found) {
      report.step(`Found a direct path to ${formatEndpoint(outcome.found.endpoint)} (${outcome.found.kind})`);
      return holdOpen(socket, outcome.found);
    }
    await socket.close();
    const isHopeless = outcome.ownNat === 'hard' && outcome.peerNat === 'hard';
    if (isHopeless || round + 1 === PRIMER_TTLS.length) throw noDirectPath(channel, outcome);
    if (leads) channel.send({ type: 'retry' });
    report.step('No probe got through; trying again');
  }
}

async function runRound(network: Network, request: PunchRequest, socket: UdpSocket, round: number): Promise<Outcome> {
  const { channel, leads, fixedEndpoint } = request;
  const [local, reflections, fixed] = await Promise.all([
    network.localAddresses(),
    network.stunServers().then((servers) => reflect(socket, servers, channel.signal)),
    fixedEndpoint ? network.lookUp(fixedEndpoint) : [],
  ]);
  const ownNat = classifyNat(reflections, local);
  const offeredAt = now();
  channel.send({ type: 'candidates', nat: ownNat, candidates: ownCandidates(socket.port, reflections, local) });
  const { nat: peerNat, candidates } = await channel.expect('candidates');
  const targets = probeTargets([...fixed.map((to): Candidate => ({ ...to, kind: 'fixed' })), ...candidates], local);

  // A probe that reaches a Linux router before that router's own host has sent one takes the port
  // that the host needs. So both open their own NAT first. With no NAT, a primer would only arrive early.
  if (ownNat !== 'none') {
    const primers = targets.map((to) => ({ to, data: PRIMER }));
    await socket.send([...primers, ...primers], PRIMER_TTLS[round]);
  }
  const prober = new Prober(createProbeCodec(request.secret, round, leads), targets);
  const probing = drive(prober, socket);
  try {
    channel.send({ type: 'primed' });
    await channel.expect('primed');
    probing.start();
    const windowMs = ROUND_MS + Math.min(now() - offeredAt, MAX_ROUND_TRIP_MS);
    const found = leads ? await lead(channel, probing.choiceWithin(windowMs)) : await follow(channel, prober);
    return { found, ownNat, peerNat };
  } finally {
    probing.stop();
  }
}

async function lead(channel: Channel, choice: Promise<Proof | undefined>): Promise<Outcome['found']> {
  const proof = await abortable(choice, channel.signal);
  if (!proof) return undefined;
  const { kind, ...endpoint } = proof.target;
  channel.send({ type: 'select', sequence: proof.sequence, kind });
  return { endpoint, kind };
}

async function follow(channel: Channel, prober: Prober): Promise<Outcome['found']> {
  const verdict = await channel.expect('select', 'retry');
  if (verdict.type === 'retry') return undefined;
  const endpoint = prober.sourceOf(verdict.sequence);
  if (!endpoint) throw channel.violation('it chose a path that was never probed');
  return { endpoint, kind: verdict.kind };
}

/** PreUp hooks may run for longer than a NAT remembers an idle flow. */
function holdOpen(socket: UdpSocket, { endpoint, kind }: Pick<Path, 'endpoint' | 'kind'>): Path {
  const timer = setInterval(() => void socket.send([{ to: endpoint, data: PRIMER }]), HOLD_OPEN_MS);
  return {
    port: socket.port,
    endpoint,
    kind,
    release() {
      clearInterval(timer);
      return socket.close();
    },
  };
}

const NAT_WORDS: Readonly<Record<NatKind, string>> = {
  none: 'has a public address',
  easy: 'is behind a NAT that keeps its ports',
  hard: 'is behind a NAT that changes its ports',
  unknown: 'got no answer from any STUN server',
};

function noDirectPath({ pair: { self, peer } }: Channel, { ownNat, peerNat }: Outcome): WirescaleError {
  const situation = `${self.name} ${NAT_WORDS[ownNat]}; ${peer.name} ${NAT_WORDS[peerNat]}`;
  return new WirescaleError('no-direct-path', `Found no direct path: ${situation}.`, {
    hint:
      "Let UDP out of both networks, or forward a UDP port to one host and name it in that host's ListenPort " +
      "and the other's Endpoint. Tailscale carries on as before.",
    shareable: true,
  });
}
