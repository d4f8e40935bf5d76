// Which way UDP and SCTP go. Where the ACLs do not admit a reply, tailscaled lets it in only if it has carried a packet of
// the flow, and the gate only if these rules have recorded one. So a flow's first packet is recorded and left to
// tailscaled, after which either way is open. A packet takes the tunnel only if the peer's gate is sure to admit it.

import { FAMILIES, type Family, familyOf, singleAddress } from '../../common/address.ts';
import { formatRange } from '../../common/ports.ts';
import type { Grant } from '../../tailnet/packet-filter.ts';
import type { AddressPair } from '../../tailnet/policy.ts';
import { type Chain, chain, type Declaration, dynamicSet, forAddresses, hasMark, hex, IP, type Rules } from '../nft.ts';
import { ADMITTED } from '../numbers.ts';
import { type AdmittedPeer, byNetwork, dispatch, FIELDS, matchEnds, nameFor, type Opening } from './peers.ts';

/** The protocols whose replies tailscaled admits only if it carried the request. */
export const IS_FLOW = 'meta l4proto { udp, sctp }';

/** Has an element for as long as a flow that was not recorded could matter. The key means nothing. */
export const OVERFLOW_SET = 'flows_overflowed';
const NOTE_OVERFLOW = `update @${OVERFLOW_SET} { meta mark & 0 counter }`;

/** The sender must stop trusting a flow well before the gate forgets it. */
const LASTS = { sent: '10m', heard: '2m', justHeard: '2s' } as const;
/** `sent` has as many as conntrack keeps on most hosts. Memory is taken only as a set fills. */
const SIZE = { sent: 262_144, spare: 65_536, heard: 65_536, justHeard: 4096 } as const;

/** This turns on conntrack for the whole host, so it is used only for older peers. */
const IS_REQUEST = 'ct direction original';
const CAME_BY_TUNNEL = hasMark(ADMITTED);
const CAME_BY_TAILSCALE = `meta mark & ${hex(ADMITTED.mask)} != ${hex(ADMITTED.value)}`;
/** Linux sends its own packets with a TTL of 64, and Tailscale leaves that as it is. */
const WAS_FORWARDED = { 4: 'ip ttl != 64', 6: 'ip6 hoplimit != 64' } as const;

export function flowSets(admitted: readonly AdmittedPeer[]): Declaration[] {
  return [
    dynamicSet(OVERFLOW_SET, 'type mark', LASTS.sent, 8),
    ...FAMILIES.flatMap((family) => {
      const flow = `type ipv${family}_addr . ipv${family}_addr . inet_proto . inet_service . inet_service`;
      return [
        // The ingress hook comes before conntrack, so the gate has its own record of what this host has sent.
        dynamicSet(`sent${family}`, flow, LASTS.sent, SIZE.sent),
        // Takes the flows that begin after `sent` has filled, and before the peers have been told so.
        dynamicSet(`spare${family}`, flow, LASTS.sent, SIZE.spare),
        dynamicSet(`just_heard${family}`, flow, LASTS.justHeard, SIZE.justHeard),
        dynamicSet(`tunnelled${family}`, flow, LASTS.heard, SIZE.heard),
        ...admitted.map((peer) => dynamicSet(heardSet(peer, family), flow, LASTS.heard, SIZE.heard)),
      ];
    }),
  ];
}

/** For the gate: gives that verdict to a reply. */
export function replyRules(verdict: string): Rules {
  return ['sent', 'spare'].map((set) =>
    forFlows('in', (family, flow) => `${IS_FLOW} ${renew(set + family, flow)} ${verdict}`),
  );
}

/** The chain `hear` records the flows whose replies the peer's gate will admit. It must run before the gate's mark is cleared. */
export function hearingChains(admitted: readonly AdmittedPeer[]): Declaration[] {
  const { maps, rules } = dispatch('hear', admitted, 'in', ['peer']);
  const routed = byNetwork(admitted, 'in', (peer) => nameFor('hear', peer));
  return [...maps, chain('hear', rules, routed), ...admitted.map(hearingChain)];
}

function hearingChain(peer: AdmittedPeer): Chain {
  const { pairs, isCarrying, routed, udp } = peer;
  // A packet that came by the tunnel has been recorded. One that came by Tailscale may not have been, if the peer is an
  // older version or has no room, or if it forwarded the packet: a flowtable or a BPF program can do that past its rules.
  const mayBeUnrecorded = (family: Family): string =>
    `${CAME_BY_TAILSCALE} ${udp && !udp.isFull ? WAS_FORWARDED[family] : `meta nfproto ipv${family}`}`;
  const noteJustHeard = forFlows('in', (family, flow) => `${CAME_BY_TUNNEL} update @just_heard${family} { ${flow} }`);
  return chain(
    nameFor('hear', peer),
    forFlows('in', (family, flow) => `${CAME_BY_TAILSCALE} delete @just_heard${family} { ${flow} }`),
    !isCarrying && !udp && noteJustHeard,
    matchOpenings(udp?.open ?? [], 'udp', 'answer').map((match) => `${match} return`),
    forFlows('in', (family, flow) => `${mayBeUnrecorded(family)} delete @${heardSet(peer, family)} { ${flow} }`),
    FAMILIES.map((family) => `${mayBeUnrecorded(family)} return`),
    // The peer does not record routed traffic unless that may use the tunnel.
    !routed?.isSent &&
      forAddresses(
        pairs.map(({ self }) => self),
        (ip, set) => `${ip} daddr != ${set} return`,
      ),
    forFlows('in', (family, flow) => `update @${heardSet(peer, family)} { ${flow} } return`),
    // The lookup keeps out later fragments, which have no ports and so fail the rules above.
    forFlows('in', (family, flow) => `${flow} != @${heardSet(peer, family)} ${NOTE_OVERFLOW}`),
    isCarrying && noteJustHeard,
  );
}

/** `record/` sees to it that replies can come in, and `flow/` chooses the way. A rule whose set is full does not match. */
export function sendingChains(peer: AdmittedPeer): Chain[] {
  const { pairs, routed, isCarrying, udp } = peer;
  const choose = `goto ${nameFor('flow', peer)}`;
  const byTunnel = `goto ${nameFor('into_tunnel', peer)}`;
  const answers = (['udp', 'sctp'] as const).flatMap((protocol) =>
    matchOpenings(openingsOf(pairs, routed?.grants ?? [], protocol), protocol, 'answer'),
  );
  // An older peer does not say what its ACLs admit, so whatever is not a reply is taken to pass.
  const admittedThere = udp ? matchOpenings(udp.open, 'udp', 'packet') : [IS_REQUEST];
  return [
    chain(
      nameFor('record', peer),
      pairs.filter(admitsAllUdp).map((pair) => `meta l4proto udp ${matchPair(pair)} ${choose}`),
      answers.map((match) => `${match} goto ${nameFor('answer', peer)}`),
      // A peer that is full may answer by Tailscale, so tailscaled, which keeps few flows, must then see every request.
      forFlows('out', (family, flow) => `${renew(`sent${family}`, flow)} ${udp?.isFull ? 'accept' : choose}`),
      forFlows('out', (family, flow) => `update @sent${family} { ${flow} } accept`),
      forFlows(
        'out',
        (family, flow) => `${flow} != @sent${family} ${NOTE_OVERFLOW} update @spare${family} { ${flow} }`,
      ),
    ),
    // The ACLs admit the replies for now. The record lets the flow outlive that rule, as it would in tailscaled.
    chain(
      nameFor('answer', peer),
      forFlows('out', (family, flow) => `update @sent${family} { ${flow} }`),
      choose,
    ),
    chain(
      nameFor('flow', peer),
      isCarrying && [
        admittedThere.map((match) => `${match} ${byTunnel}`),
        forFlows('out', (family, flow) => `${renew(heardSet(peer, family), flow)} ${byTunnel}`),
      ],
      // An older peer's tailscaled may never have seen the request, so a reply follows it into the tunnel. Nothing else
      // does, or the two ends of a call would keep each other there for good.
      !isCarrying && (udp ? 'accept' : `${IS_REQUEST} accept`),
      // After a fallback the tunnel may be dead, so it gets a reply only if the request has just come through it.
      forFlows('out', (family, flow) => `${flow} @just_heard${family} ${byTunnel}`),
    ),
  ];
}

/** What a peer may open on this host with that protocol. Its own addresses come first. */
export function openingsOf(
  pairs: readonly AddressPair[],
  grants: readonly Grant[],
  protocol: 'udp' | 'sctp',
): Opening[] {
  const own = pairs.map(({ self, peer, permissions }) => ({
    sources: [singleAddress(peer)],
    destinations: [singleAddress(self)],
    permissions,
  }));
  return [...own, ...grants]
    .map(({ sources, destinations, permissions }) => ({ sources, destinations, ports: permissions.ports[protocol] }))
    .filter(({ ports }) => ports.length > 0);
}

/** Matches a packet that the openings admit, or else one whose answer they would. */
function matchOpenings(openings: readonly Opening[], protocol: string, admitted: 'packet' | 'answer'): string[] {
  const isAnswer = admitted === 'answer';
  const port = `${protocol} ${isAnswer ? 'sport' : 'dport'}`;
  return openings.map((each) => `${matchEnds(each, isAnswer)} ${port} { ${each.ports.map(formatRange).join(', ')} }`);
}

function matchPair({ self, peer }: AddressPair): string {
  return `${IP[familyOf(self)]} saddr ${self} ${IP[familyOf(self)]} daddr ${peer}`;
}

function admitsAllUdp({ permissions }: AddressPair): boolean {
  return permissions.ports.udp.some(([first, last]) => first <= 1 && last === 65535);
}

/** A new epoch gives a new set, which is empty. */
function heardSet(peer: AdmittedPeer, family: Family): string {
  return nameFor(`heard${family}_${peer.udp?.epoch ?? 'by_tunnel'}`, peer);
}

/** Matches a flow that is in the set, and keeps it there. */
export function renew(set: string, flow: string): string {
  return `${flow} @${set} update @${set} { ${flow} }`;
}

/** A rule for each family. `flow` is the packet's key in the sets of flows: the peer's address and port come first. */
export function forFlows(direction: keyof typeof FIELDS, rule: (family: Family, flow: string) => string): Rules {
  const { peer, self, ports } = FIELDS[direction];
  return FAMILIES.map((family) =>
    rule(family, `${IP[family]} ${peer} . ${IP[family]} ${self} . meta l4proto . ${ports}`),
  );
}
