import { formatEndpoint } from '../common/address.ts';
import { now } from '../common/async.ts';
import { PUNCH } from '../common/durations.ts';
import { WirescaleError } from '../common/errors.ts';
import { countPunch } from '../common/stats.ts';
import type { Channel } from '../protocol/channel.ts';
import type { NatKind } from '../protocol/messages.ts';
import type { Network } from './network.ts';
import type { Path } from './path.ts';
import { type Found, type Outcome, PRIMER, type PunchRequest, runRound } from './round.ts';
import { isHopeless, PRIMER_TTLS } from './round-plan.ts';
import { uplinkForRound } from './uplinks.ts';

/** `request.uplink` is that of a tunnel which works, and is to move to no worse one. */
export async function punch(network: Network, request: PunchRequest): Promise<Path> {
  const { channel, report } = request;
  const began = now();
  const count = (outcome: string): void => countPunch(network.stats, outcome, (now() - began) / 1000);
  try {
    let uplink: string | undefined;
    for (let round = 0; ; round++) {
      uplink = await uplinkForRound(network, channel.pair.peer, { round, last: uplink, has: request.uplink });
      const outcome = await runRound(network, { ...request, uplink }, round);
      if (outcome.found) {
        count(outcome.found.kind);
        report.step(`Found a direct path to ${formatEndpoint(outcome.found.endpoint)} (${outcome.found.kind})`);
        return keepFlowAlive(network, outcome.found);
      }
      if (isHopeless(round, outcome.ours, outcome.theirs) || round + 1 === PRIMER_TTLS.length)
        throw noDirectPath(channel, outcome);
      report.step('No probe got through; trying again');
    }
  } catch (error) {
    count('failed');
    await network.tidy();
    throw error;
  }
}

/** Sends primers until WireGuard has the port, since PreUp hooks may run for longer than a NAT keeps an idle flow. */
function keepFlowAlive(network: Network, { socket, ...facts }: Found): Path {
  const timer = setInterval(() => void socket.send([{ to: facts.endpoint, data: PRIMER }]), PUNCH.keepaliveMs);
  async function release(): Promise<void> {
    clearInterval(timer);
    // From here on, the mapping lasts for as long as a tunnel's record says so.
    network.mappings.release(socket.port);
    await socket.close();
  }
  return { ...facts, port: socket.port, release, handOver: (bind) => release().then(bind) };
}

export const NAT_WORDS: Readonly<Record<NatKind, string>> = {
  none: 'has a public address',
  easy: 'is behind a NAT that keeps its ports',
  hard: 'is behind a NAT that changes its ports',
  unsure: 'is behind a NAT that may change its ports',
  unknown: 'got no answer from any STUN server',
};

function noDirectPath({ pair: { self, peer } }: Channel, { ours, theirs }: Outcome): WirescaleError {
  const situation = `${self.name} ${NAT_WORDS[ours.nat]}; ${peer.name} ${NAT_WORDS[theirs.nat]}`;
  const isHard = [ours, theirs].some(({ nat }) => nat === 'hard' || nat === 'unsure');
  const remedies = [
    isHard
      ? 'Switch on NAT-PMP, PCP or UPnP on a router'
      : 'Let UDP out of both networks, or put the ports that they allow in "ports" in daemon.ini',
    isHard && !(ours.mayProbeMany && theirs.mayProbeMany) && 'set "hard-nat = true" on both hosts',
    'give both hosts IPv6',
    `or forward UDP ports to one host and put them in its "ports" (a peer file's ListenPort does too)`,
  ];
  const otherwise = 'Tailscale carries on as before, and one of its peer relays may be faster than DERP';
  return new WirescaleError('no-direct-path', `Found no direct path: ${situation}.`, {
    hint: `${remedies.filter(Boolean).join(', ')}. ${otherwise}.`,
    shareable: true,
  });
}
