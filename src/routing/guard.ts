import { FAMILIES, isTailnetAddress, TAILNET_RANGES } from '../common/address.ts';
import { formatRange, rangesOf } from '../common/ports.ts';
import type { HostSnapshot } from './model.ts';
import {
  baseChain,
  type Chain,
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
} from './nft.ts';
import { CONTROL_PORT, EXIT_OUTER_MARK, LINK_GROUP, OUTER_MARK, TAILSCALE_MARK } from './numbers.ts';
import { hasFwMark, type OwnPort } from './own-packets.ts';

/** Where clouds hand out a machine's credentials: the link-local ranges, and Amazon's IPv6 address. */
const METADATA = ['169.254.0.0/16', 'fe80::/10', 'fd00:ec2::254'];
/** The peers whose call has passed the ACLs lately, and has had no answer. For `doctor`, since only a firewall does that. */
export const UNANSWERED_CALLS = 'unanswered_calls';
const CLAMP_MSS = 'tcp flags syn tcp option maxseg size set rt mtu';

/** The part of our nftables table that is always there. It knows our links by their group. */
export function guardChains(
  { tailscaleLink, ownAddresses }: HostSnapshot,
  hasConfiguredTunnel: boolean,
): Declaration[] {
  // Headscale can hand out addresses outside Tailscale's ranges. tailscaled does not report those ranges.
  const unusual = ownAddresses.filter((address) => !isTailnetAddress(address));
  const toTailscale = `oifname ${quoted(tailscaleLink)}`;
  return [
    ...FAMILIES.map((family) => dynamicSet(UNANSWERED_CALLS + family, `type ipv${family}_addr`, '10m', 1024)),
    baseChain(
      'prerouting',
      { hook: 'prerouting', priority: 'raw' },
      `iifgroup ${LINK_GROUP} jump outside_the_tailnet`,
      `tcp dport ${CONTROL_PORT} tcp flags syn iifname ${quoted(tailscaleLink)} fib daddr type local jump note_call`,
    ),
    chain(
      'note_call',
      FAMILIES.map((family) => `update @${UNANSWERED_CALLS}${family} { ${IP[family]} saddr counter }`),
    ),
    chain(
      'outside_the_tailnet',
      dropAddresses('saddr', TAILNET_RANGES, 'a tunnel cannot speak for a tailnet node'),
      dropAddresses('daddr', [...TAILNET_RANGES, ...unusual], 'nor reach one past its ACLs'),
    ),
    baseChain(
      'output',
      { hook: 'output', priority: 'filter' },
      `oifgroup ${LINK_GROUP} ${hasMark(TAILSCALE_MARK)} drop comment "tailscaled must not depend on a tunnel"`,
      // Where low ports are open to all, a user could otherwise call as the daemon, or listen while it is away.
      `tcp dport ${CONTROL_PORT} meta skuid != 0 jump not_to_peers`,
      `tcp sport ${CONTROL_PORT} jump answer_call`,
    ),
    chain(
      'answer_call',
      'meta skuid != 0 jump not_to_peers',
      FAMILIES.map((family) => `delete @${UNANSWERED_CALLS}${family} { ${IP[family]} daddr }`),
    ),
    baseChain(
      'forward',
      { hook: 'forward', priority: 'filter' },
      `tcp dport ${CONTROL_PORT} jump not_to_peers`,
      `iifgroup ${LINK_GROUP} jump from_a_peer`,
      `oifgroup ${LINK_GROUP} ${CLAMP_MSS}`,
    ),
    chain(
      'from_a_peer',
      CLAMP_MSS,
      // One rule that asks conntrack turns it on for all of the host's traffic.
      hasConfiguredTunnel && 'ct direction reply return',
      `${toTailscale} drop comment "a peer cannot borrow this host's identity"`,
      dropAddresses('daddr', METADATA),
    ),
    chain('not_to_peers', dropAddresses('daddr', TAILNET_RANGES), unusual.length > 0 && `${toTailscale} drop`),
    // An overlay such as VXLAN may itself run over the tailnet, and must not become a tunnel's path. A packet's mark
    // outlasts encapsulation, so this stops probes and encrypted packets from reaching Tailscale's link that way.
    baseChain(
      'not_over_the_tailnet',
      { hook: 'postrouting', priority: 'srcnat + 100' },
      `${toTailscale} meta mark { ${hex(OUTER_MARK)}, ${hex(EXIT_OUTER_MARK)} } drop`,
    ),
  ];
}

/** Probes that a file's FwMark has routed get our mark afterwards, so that they too keep out of an overlay on the tailnet. */
export function probeMarkChains(ports: readonly OwnPort[]): Chain[] {
  const probing = rangesOf(ports.filter((own) => own.isProbing && hasFwMark(own)).map(({ port }) => port));
  const rule = forAny(
    probing.map(formatRange),
    (set) => `udp sport ${set} fib saddr type local meta mark set ${hex(OUTER_MARK)}`,
  );
  return rule ? [baseChain('mark_probes', { hook: 'postrouting', priority: 'srcnat + 99' }, rule)] : [];
}

function dropAddresses(side: 'saddr' | 'daddr', addresses: readonly string[], why?: string): Rules {
  return forAddresses(addresses, (ip, set) => `${ip} ${side} ${set} drop${why ? ` comment "${why}"` : ''}`);
}

/**
 * Where a tunnel's routes cover the control server or a relay, strict rp_filter would drop what they send to tailscaled.
 * Tailscale's mark lets that check look past the tunnel. Tailscale restores it only on connections younger than its rules.
 */
export function tailscaledRepliesChain(networks: readonly string[]): Chain {
  const value = hex(TAILSCALE_MARK.value);
  const isForTailscaled = `socket mark & ${hex(TAILSCALE_MARK.mask)} == ${value}`;
  return baseChain(
    'for_tailscaled',
    { hook: 'prerouting', priority: 'mangle + 10' },
    `iifgroup ${LINK_GROUP} return`,
    forAny(networks, (set) => `ip saddr ${set} ${isForTailscaled} meta mark set meta mark | ${value}`),
  );
}
