// One round of a punch: gather candidates, exchange them, open our own NAT, probe, choose a path, and measure its MTU.

import { randomInt } from 'node:crypto';
import { type Endpoint, familyOf, isUnicast, ofFamily } from '../common/address.ts';
import { abortable, now, sleep, within } from '../common/async.ts';
import { PUNCH } from '../common/durations.ts';
import type { Key } from '../common/keys.ts';
import type { Reporter } from '../common/report.ts';
import type { Channel } from '../protocol/channel.ts';
import type { MessageOf } from '../protocol/messages.ts';
import type { Egress } from '../routing/own-packets.ts';
import { entryFor } from '../routing/uplinks.ts';
import {
  type Candidate,
  classifyNat,
  ownCandidates,
  probeTargets,
  publicAddressOf,
  type SocketAddresses,
} from './candidates.ts';
import { MANY_PROBES, MANY_SOCKETS } from './flow-budget.ts';
import { createMtuProbe, mtuProbePackets } from './mtu-probe.ts';
import type { Network } from './network.ts';
import type { PathInfo } from './path.ts';
import { createProbeCodec } from './probe.ts';
import { driveProber, type Probing } from './probe-driver.ts';
import { Prober, type Target } from './prober.ts';
import { isHopeless, PRIMER_TTLS, type RoundSide, sideWithManySockets } from './round-plan.ts';
import { discoverByStun } from './stun-discovery.ts';
import type { UdpSocket } from './udp.ts';

/** A datagram that only opens a flow in our own NAT. The peer ignores it. */
export const PRIMER = Buffer.of(0);

const SWEEP_MS = (MANY_PROBES / PUNCH.sweep.batch) * PUNCH.sweep.everyMs;
const PRIMERS_AT_ONCE = 32;
const FIRST_NAT_PORT = 1024;

export interface PunchRequest extends Egress {
  readonly channel: Channel;
  readonly secret: Key;
  /** The leader picks the path, and decides when to try again. It is what ICE calls the controlling agent. */
  readonly leads: boolean;
  readonly fixedPort: number | null;
  readonly fixedEndpoint: string | null;
  readonly report: Reporter;
}

export interface Found extends Omit<PathInfo, 'port'> {
  readonly socket: UdpSocket;
}

export interface Outcome {
  readonly found: Found | undefined;
  readonly ours: RoundSide;
  readonly theirs: RoundSide;
}

interface Round extends PunchRequest {
  readonly network: Network;
  readonly number: number;
  readonly egress: Egress;
  /** Our candidates describe the first socket. The others are a hard-NAT punch's. */
  readonly sockets: [UdpSocket, ...UdpSocket[]];
}

/** Leaves open only the socket of the path that it found. */
export async function runRound(network: Network, request: PunchRequest, number: number): Promise<Outcome> {
  // A failed round may have left NAT state that spoils its port, so each round opens a new socket.
  const egress = { fwMark: request.fwMark, uplink: request.uplink };
  const round: Round = {
    ...request,
    network,
    number,
    egress,
    sockets: [await network.openSocket(request.fixedPort, egress)],
  };
  let outcome: Outcome | undefined;
  try {
    outcome = await probeRound(round);
    return outcome;
  } finally {
    if (!outcome?.found?.isMapped) network.mappings.release(round.sockets[0].port);
    const unused = round.sockets.filter((socket) => socket !== outcome?.found?.socket);
    await Promise.all(unused.map((socket) => socket.close()));
  }
}

async function probeRound(round: Round): Promise<Outcome> {
  const { network, channel, leads, number, fixedEndpoint } = round;
  const mapping = network.mappings.request(round.sockets[0].port);
  const [addresses, configured] = await Promise.all([
    gatherAddresses(round, mapping),
    fixedEndpoint ? network.lookUp(fixedEndpoint) : [],
  ]);
  const mayProbeMany = network.budget !== undefined;
  const ours = {
    nat: classifyNat(addresses),
    mayProbeMany,
    mayOpenMany: mayProbeMany && !addresses.isFixed,
    candidates: ownCandidates(addresses),
  };
  channel.send({ type: 'candidates', port: addresses.port, ...ours });
  const theirs = await channel.expect('candidates');
  if (isHopeless(number, ours, theirs)) return { found: undefined, ours, theirs };

  const ownEndpoints = configured.map((endpoint): Candidate => ({ ...endpoint, kind: 'fixed', isConfigured: true }));
  const guesses = await guessCandidates(round, theirs);
  const targets = probeTargets([...ownEndpoints, ...guesses, ...theirs.candidates], addresses.local);
  const side = leads ? sideWithManySockets(number, ours, theirs) : sideWithManySockets(number, theirs, ours);
  const part = side && (side === (leads ? 'leader' : 'follower') ? 'open' : 'sweep');
  const chosen = await probe(round, targets, part, ours.nat !== 'none');
  if (!chosen) return { found: undefined, ours, theirs };

  const isOnFirstSocket = chosen.socket === round.sockets[0];
  // A fixed port that the router has mapped under the same number looks like one that it forwards.
  const needsMapping = ['mapped', 'fixed'].includes(chosen.kind) || (chosen.kind === 'punch' && ours.nat !== 'easy');
  // A mapping that came too late to be offered may still be what let the probes in.
  const isMapped = isOnFirstSocket && needsMapping && (await within(0, mapping)) !== undefined;
  let { kind } = chosen;
  if (isMapped && kind !== 'fixed') kind = 'mapped';
  else if (kind === 'punch' && addresses.isFixed) kind = 'fixed';
  return { found: { ...chosen, kind, isMapped, isFixed: addresses.isFixed, uplink: round.uplink }, ours, theirs };
}

async function gatherAddresses(
  { network, channel, number, fixedPort, uplink, sockets: [socket] }: Round,
  mapping: Promise<Endpoint | undefined>,
): Promise<SocketAddresses> {
  const [all, servers] = await Promise.all([network.localAddresses(), network.stunServers()]);
  const hasIpv4 = all.some(({ address, exposed }) => exposed && familyOf(address) === 4 && isUnicast(address));
  const reflexive = hasIpv4 ? await discoverByStun(socket, servers, channel.signal) : [];
  // The first round takes a mapping only if it is there already, so that a router without one costs no time.
  const mapped = await abortable(within(number > 0 ? PUNCH.mappingWaitMs : 0, mapping), channel.signal);
  const local = all.map((own) =>
    uplink && entryFor(network.uplinks(), own.link) !== uplink ? { ...own, exposed: false } : own,
  );
  return { port: socket.port, isFixed: Boolean(fixedPort) || network.hasPortRange, local, reflexive, mapped };
}

/** If no STUN server answered the peer, guess that it has the address that Tailscale sees, and an unchanged port. */
async function guessCandidates(
  { network, channel }: Round,
  { nat, port, candidates }: MessageOf<'candidates'>,
): Promise<Candidate[]> {
  if (nat !== 'unknown' || !candidates.some(({ address }) => familyOf(address) === 4)) return [];
  const addresses = await network.tailscaleViewOf(channel.pair.peer);
  return ofFamily(4, addresses).map((address) => ({ address, port, kind: 'punch' }));
}

type Chosen = Pick<Found, 'socket' | 'endpoint' | 'kind' | 'mtu'>;

async function probe(
  round: Round,
  targets: readonly Candidate[],
  part: 'open' | 'sweep' | undefined,
  isBehindNat: boolean,
): Promise<Chosen | undefined> {
  const { network, channel, leads, number, sockets } = round;
  const codec = createProbeCodec(round.secret, number, leads);
  const publicEndpoint = part && publicAddressOf(targets);
  const settleBudget =
    publicEndpoint && (await network.budget?.reserve(part === 'open' ? MANY_SOCKETS : MANY_PROBES, channel.signal));
  const sweep = publicEndpoint && settleBudget && part === 'sweep' ? randomPorts(publicEndpoint.address) : [];
  const prober = new Prober(codec, targets, sweep);
  const mtuProbe = createMtuProbe();
  let probing: Probing | undefined;
  try {
    if (publicEndpoint && settleBudget && part === 'open') await openManyPorts(round, publicEndpoint);
    // If a probe reaches a Linux router before the host behind it has sent anything, the router gives that host another
    // port. So each side first opens its own NAT with primers. A host with no NAT sends none: they might reach the peer's.
    const primers = targets
      .filter(({ address }) => isBehindNat && familyOf(address) === 4)
      .map((to) => ({ to, data: PRIMER }));
    await sockets[0].send([...primers, ...primers], PRIMER_TTLS[number]);
    probing = driveProber(prober, mtuProbe, codec, sockets);
    const primedAt = now();
    channel.send({ type: 'primed' });
    await channel.expect('primed');
    probing.start();

    const slack = Math.min(2 * (now() - primedAt), PUNCH.longestRoundTripMs);
    const target = leads
      ? await lead(channel, probing, PUNCH.roundMs + slack + (part ? SWEEP_MS : 0))
      : await follow(channel, prober);
    const socket = target && sockets[target.via];
    if (!target || !socket) return undefined;

    const endpoint = { address: target.address, port: target.port };
    const routeMtu = (): Promise<number> => network.routeMtu(endpoint.address, { ...round.egress, port: socket.port });
    await socket.send(mtuProbePackets(codec, endpoint, await routeMtu()));
    const arrived = await mtuProbe.read(PUNCH.mtuProbesMs + Math.min(2 * (now() - primedAt), PUNCH.longestRoundTripMs));
    // By now an ICMP error may have lowered the route's MTU.
    const mtu = Math.min(arrived ?? Number.POSITIVE_INFINITY, await routeMtu());
    return { socket, endpoint, kind: target.kind, mtu };
  } finally {
    probing?.stop();
    if (settleBudget) settleBudget(part === 'open' ? MANY_SOCKETS : sweep.length - prober.unswept);
  }
}

/** Behind a hard NAT, each socket's primer opens one random public port towards the peer. */
async function openManyPorts({ network, channel, number, egress, sockets }: Round, to: Endpoint): Promise<void> {
  const many = await network.openMany(MANY_SOCKETS, egress);
  sockets.push(...many);
  for (const [index, socket] of many.entries()) {
    await socket.send([{ to, data: PRIMER }], PRIMER_TTLS[number]);
    if (index % PRIMERS_AT_ONCE === 0) await sleep(5, channel.signal);
  }
}

function randomPorts(address: string): Endpoint[] {
  const ports = new Set<number>();
  while (ports.size < MANY_PROBES) ports.add(randomInt(FIRST_NAT_PORT, 65536));
  return [...ports].map((port) => ({ address, port }));
}

async function lead(channel: Channel, probing: Probing, windowMs: number): Promise<Target | undefined> {
  const proof = await abortable(probing.choiceWithin(windowMs), channel.signal);
  channel.send(proof ? { type: 'select', sequence: proof.sequence, kind: proof.target.kind } : { type: 'retry' });
  return proof?.target;
}

async function follow(channel: Channel, prober: Prober): Promise<Target | undefined> {
  const verdict = await channel.expect('select', 'retry');
  if (verdict.type === 'retry') return undefined;
  const source = prober.sourceOf(verdict.sequence);
  if (!source) throw channel.violation('it chose a path that was never probed');
  return { ...source, kind: verdict.kind === 'takeover' ? 'punch' : verdict.kind };
}
