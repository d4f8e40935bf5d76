// The nftables chains of an exit node: the kill switch, DNS, and connections that come in from outside.

import { FAMILIES, type Family, familyOf, ofFamily } from '../../common/address.ts';
import type { PortRange } from '../../common/ports.ts';
import { formatRange } from '../../common/ports.ts';
import { bit, type HostSnapshot } from '../../routing/model.ts';
import {
  baseChain,
  chain,
  type Declaration,
  dynamicSet,
  forAddresses,
  forAny,
  hasMark,
  hex,
  IP,
  quoted,
  type Rules,
} from '../../routing/nft.ts';
import { INBOUND_BIT, LINK_GROUP, TAILSCALE_MARK } from '../../routing/numbers.ts';
import { type ExitRouting, localRoutes, MULTICAST, PORT } from './routes.ts';

/** After Tailscale has restored its marks, and before any DNAT. */
const AFTER_MANGLE = 'mangle + 10';
const IS_DNS = `meta l4proto { tcp, udp } th dport ${PORT.dns}`;
/** A query's name follows the UDP and DNS headers. nft compares 16 bytes at most at a time. */
const QUERY_NAME_OFFSET = 8 + 12;
const MAX_MATCH_BYTES = 16;

interface Networks {
  readonly lan: readonly string[];
  readonly inner: readonly string[];
}

export function exitChains(exit: ExitRouting, snapshot: HostSnapshot, ports: readonly PortRange[]): Declaration[] {
  const routes = localRoutes(snapshot);
  const networks: Networks = {
    lan: routes.filter(({ isInner }) => !isInner).map(({ destination }) => destination),
    inner: routes.filter(({ isInner }) => isInner).map(({ destination }) => destination),
  };
  return [
    ...killSwitch(exit, snapshot, networks, ports),
    ...inboundConnections(exit, snapshot, networks),
    ...FAMILIES.flatMap((family) => (exit.device ? udpReplies(exit.device, family) : [])),
    ...(exit.isWorking ? dnsRedirection(exit, networks) : []),
  ];
}

function killSwitch(
  exit: ExitRouting,
  { tailscaleLink, foreignMarks }: HostSnapshot,
  { lan, inner }: Networks,
  ports: readonly PortRange[],
): Declaration[] {
  const refuse = ['meta l4proto tcp reject with tcp reset', 'reject with icmpx type admin-prohibited'];
  const localTargets = [...lan, ...MULTICAST];
  return [
    // The first two chains reject, so programs fail at once. Only the third sees the link that a rerouted packet really
    // leaves by.
    baseChain('exit_output', { hook: 'output', priority: 'filter' }, 'ct status dnat accept', 'jump may_leave', refuse),
    baseChain('exit_forward', { hook: 'forward', priority: 'filter' }, 'jump may_leave', refuse),
    baseChain('exit_postrouting', { hook: 'postrouting', priority: 'filter' }, 'jump may_leave', 'drop'),
    chain(
      'may_leave',
      `oifgroup ${LINK_GROUP} accept`,
      `oifname { "lo", ${quoted(tailscaleLink)} } accept`,
      'ct direction reply accept',
      [TAILSCALE_MARK, ...foreignMarks].map((mark) => `${hasMark(mark)} accept`),
      forAddresses(inner, (ip, set) => `${ip} daddr ${set} accept`),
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
      forAny(
        exit.servedPorts,
        (set) =>
          `tcp sport ${set} tcp flags & syn == 0 accept comment "inbound connections that are older than the exit node"`,
      ),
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

/** This host's own replies are routed by their source address. Those that it forwards need a mark. */
function inboundConnections(
  { addresses }: ExitRouting,
  { foreignMarks }: HostSnapshot,
  { lan, inner }: Networks,
): Declaration[] {
  const markInbound = `meta mark set meta mark | ${hex(INBOUND_BIT)}`;
  return [
    // Connections to containers, in both directions: the reverse-path check needs the mark too.
    baseChain(
      'exit_prerouting',
      { hook: 'prerouting', priority: AFTER_MANGLE },
      `iifgroup ${LINK_GROUP} return`,
      foreignMarks.map((mark) => `${hasMark(mark)} return`),
      forAddresses(addresses, (ip, set) => `ct original ${ip} daddr ${set} return`),
      `ct direction reply ${markInbound} return`,
      forAddresses([...lan, ...inner], (ip, set) => `${ip} saddr ${set} return`),
      markInbound,
    ),
  ];
}

/** A UDP server that is bound to no address would answer from the tunnel's. It gets the address that was asked. */
function udpReplies(device: string, family: Family): Declaration[] {
  const [ip, map] = [IP[family], `asked_at${family}`];
  // nft cannot yet fit an IPv6 address in both the key and the value.
  const key = (side: string, ports: string): string => (family === 4 ? `ip ${side} . ${ports}` : ports);
  const [request, reply] = [key('saddr', 'udp sport . udp dport'), key('daddr', 'udp dport . udp sport')];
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
function dnsRedirection({ dnsServers, formerResolvers }: ExitRouting, { lan }: Networks): Declaration[] {
  const redirect: Rules = FAMILIES.map((family) => {
    const [server] = ofFamily(family, dnsServers);
    const lists = [lan, formerResolvers].map((targets) => ofFamily(family, targets));
    return (
      server !== undefined &&
      lists.map((targets) => forAny(targets, (set) => `${IP[family]} daddr ${set} dnat ${IP[family]} to ${server}`))
    );
  });
  if (dnsServers.length === 0) return [];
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
