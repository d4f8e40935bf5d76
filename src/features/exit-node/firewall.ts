// The nftables chains of an exit node: the kill switch, DNS, and connections that come in from outside.

import { FAMILIES, type Family, familyOf, ofFamily } from '../../common/address.ts';
import type { PortRange } from '../../common/ports.ts';
import { formatRange } from '../../common/ports.ts';
import { bit, type HostSnapshot, type Mark } from '../../routing/model.ts';
import type { Chain, Declaration } from '../../routing/nft.ts';
import { baseChain, chain, dynamicSet, forAddresses, forAny, hasMark, hex, IP, quoted } from '../../routing/nft.ts';
import { INBOUND_BIT, LINK_GROUP, PRIORITY, TAILSCALE_MARK } from '../../routing/numbers.ts';
import { type ExitRouting, localRoutes, MULTICAST, PORT } from './routes.ts';

/** After Tailscale has restored its marks, and before any DNAT. */
const AFTER_MANGLE = 'mangle + 10';
const IS_DNS = `meta l4proto { tcp, udp } th dport ${PORT.dns}`;
/** A query's name follows the UDP and DNS headers. nft compares 16 bytes at most at a time. */
const QUERY_NAME_OFFSET = 8 + 12;
const MAX_MATCH_BYTES = 16;

export function exitChains(exit: ExitRouting, snapshot: HostSnapshot, ports: readonly PortRange[]): Declaration[] {
  return [
    ...killSwitch(exit, snapshot, ports),
    inboundConnections(exit, snapshot),
    ...FAMILIES.flatMap((family) => (exit.device ? udpReplies(exit.device, family) : [])),
    ...(exit.isWorking && exit.dnsServers.length > 0 ? dnsRedirection(exit, snapshot) : []),
  ];
}

/** The networks that stay direct: the LAN's, or the inner ones of this host's containers, VMs and other VPNs. */
function localNetworks(snapshot: HostSnapshot, kind: 'lan' | 'inner'): string[] {
  const routes = localRoutes(snapshot).filter(({ isInner }) => isInner === (kind === 'inner'));
  return routes.map(({ destination }) => destination);
}

/** The marks that other programs route by rules which come before ours. */
function foreignMarks({ foreignRules }: HostSnapshot): Mark[] {
  return foreignRules
    .filter((rule) => rule.priority < PRIORITY.skipExit && !rule.isInverted)
    .flatMap(({ mark }) => (mark?.value && mark.value !== TAILSCALE_MARK.value ? [mark] : []));
}

function killSwitch(exit: ExitRouting, snapshot: HostSnapshot, ports: readonly PortRange[]): Chain[] {
  const { tailscaleLink } = snapshot;
  const refuse = ['meta l4proto tcp reject with tcp reset', 'reject with icmpx type admin-prohibited'];
  const older = quoted('inbound connections that are older than the exit node');
  const localTargets = [...localNetworks(snapshot, 'lan'), ...MULTICAST];
  return [
    // Output and forward reject, so that programs fail at once. Only postrouting sees a rerouted packet's real link.
    baseChain('exit_output', { hook: 'output', priority: 'filter' }, 'ct status dnat accept', 'jump may_leave', refuse),
    baseChain('exit_forward', { hook: 'forward', priority: 'filter' }, 'jump may_leave', refuse),
    baseChain('exit_postrouting', { hook: 'postrouting', priority: 'filter' }, 'jump may_leave', 'drop'),
    chain(
      'may_leave',
      `oifgroup ${LINK_GROUP} accept`,
      `oifname { "lo", ${quoted(tailscaleLink)} } accept`,
      'ct direction reply accept',
      [TAILSCALE_MARK, ...foreignMarks(snapshot)].map((mark) => `${hasMark(mark)} accept`),
      forAddresses(localNetworks(snapshot, 'inner'), (ip, set) => `${ip} daddr ${set} accept`),
      'fib saddr type local jump own_traffic',
      'ip saddr 0.0.0.0 jump own_traffic',
      'ip6 saddr :: jump own_traffic',
      exit.dnsServers.length > 0 && `meta l4proto { tcp, udp } th dport { ${PORT.dns}, ${PORT.dnsOverTls} } return`,
      forAddresses(localTargets, (ip, set) => `${ip} daddr ${set} ${exit.allowsLan ? 'accept' : 'return'}`),
      !exit.killSwitch && exit.addresses.map((address) => `meta nfproto ipv${familyOf(address)} accept`),
    ),
    chain(
      'own_traffic',
      forAny(ports.map(formatRange), (set) => `udp sport ${set} accept comment "WireGuard, STUN and probes"`),
      forAny(exit.servedPorts, (set) => `tcp sport ${set} tcp flags & syn == 0 accept comment ${older}`),
      `udp sport . udp dport { ${PORT.dhcpClient} . ${PORT.dhcpServer}, ${PORT.dhcp6Client} . ${PORT.dhcp6Server} } accept`,
      'icmpv6 type { nd-router-solicit, nd-neighbor-solicit, nd-neighbor-advert, mld-listener-report, mld2-listener-report } accept',
      !exit.isWorking && [
        `udp dport ${PORT.ntp} meta skuid < 1000 accept`,
        exit.namesAllowedWhileBlocked.map(
          (name) => `udp dport ${PORT.dns} ${asksFor(name)} accept comment ${quoted(name.slice(0, 100))}`,
        ),
      ],
    ),
  ];
}

/** Matches a DNS query for exactly that name. */
function asksFor(name: string): string {
  const labels = name.split('.').map((label) => Buffer.concat([Buffer.of(label.length), Buffer.from(label)]));
  const encoded = Buffer.concat([...labels, Buffer.of(0)]);
  const matches: string[] = [];
  for (let start = 0; start < encoded.length; start += MAX_MATCH_BYTES) {
    const piece = encoded.subarray(start, start + MAX_MATCH_BYTES);
    matches.push(`@th,${(QUERY_NAME_OFFSET + start) * 8},${piece.length * 8} 0x${piece.toString('hex')}`);
  }
  return matches.join(' ');
}

/**
 * Marks connections from outside to containers, so that their replies skip the exit. Both directions get the mark, since
 * the reverse-path check needs it too. This host's own replies need none: they are routed by their source address.
 */
function inboundConnections({ addresses }: ExitRouting, snapshot: HostSnapshot): Chain {
  const markInbound = `meta mark set meta mark | ${hex(INBOUND_BIT)}`;
  const local = [...localNetworks(snapshot, 'lan'), ...localNetworks(snapshot, 'inner')];
  return baseChain(
    'exit_prerouting',
    { hook: 'prerouting', priority: AFTER_MANGLE },
    `iifgroup ${LINK_GROUP} return`,
    foreignMarks(snapshot).map((mark) => `${hasMark(mark)} return`),
    forAddresses(addresses, (ip, set) => `ct original ${ip} daddr ${set} return`),
    `ct direction reply ${markInbound} return`,
    forAddresses(local, (ip, set) => `${ip} saddr ${set} return`),
    markInbound,
  );
}

/** A UDP server that is bound to no address would answer from the tunnel's. It gets the address that was asked. */
function udpReplies(device: string, family: Family): Declaration[] {
  const ip = IP[family];
  const map = `asked_at${family}`;
  // nft cannot yet fit an IPv6 address in both the key and the value.
  const key = (side: string, ports: string): string => (family === 4 ? `ip ${side} . ${ports}` : ports);
  const request = key('saddr', 'udp sport . udp dport');
  const reply = key('daddr', 'udp dport . udp sport');
  return [
    { ...dynamicSet(map, `typeof ${request} : ${ip} daddr`, '2m', 65535), kind: 'map' },
    baseChain(
      `note_udp_requests${family}`,
      { hook: 'input', priority: 'filter + 100' },
      `${hasMark(bit(INBOUND_BIT))} ct direction original update @${map} { ${request} : ${ip} daddr }`,
    ),
    baseChain(
      `address_udp_replies${family}`,
      { type: 'route', hook: 'output', priority: 'raw' },
      `oifname ${quoted(device)} ${ip} saddr set ${reply} map @${map}`,
    ),
  ];
}

/** Catches what setting the host's resolver would miss: containers, and tailscaled forwarding for MagicDNS. */
function dnsRedirection({ dnsServers, formerResolvers }: ExitRouting, snapshot: HostSnapshot): Chain[] {
  const redirect = FAMILIES.map((family) => {
    const [server] = ofFamily(family, dnsServers);
    const rule = (set: string): string => `${IP[family]} daddr ${set} dnat ${IP[family]} to ${server}`;
    const lists = server ? [localNetworks(snapshot, 'lan'), formerResolvers] : [];
    return lists.map((targets) => forAny(ofFamily(family, targets), rule));
  });
  return [
    baseChain('exit_dns_output', { type: 'nat', hook: 'output', priority: -90 }, `${IS_DNS} jump redirect_dns`),
    baseChain('exit_dns_prerouting', { type: 'nat', hook: 'prerouting', priority: -90 }, `${IS_DNS} jump redirect_dns`),
    chain('redirect_dns', 'fib daddr type local return', redirect),
    baseChain(
      'exit_dns_postrouting',
      { type: 'nat', hook: 'postrouting', priority: 'srcnat' },
      forAddresses(dnsServers, (ip, set) => `${IS_DNS} ct status dnat ${ip} daddr ${set} masquerade`),
    ),
  ];
}
