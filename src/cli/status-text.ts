import { parseEndpoint } from '../common/address.ts';
import { outerSize } from '../common/packet-sizes.ts';
import { formatBytes, formatDuration, formatRate, printable } from '../common/text.ts';
import type { Results } from '../daemon/local-protocol.ts';
import type { ExitStatus } from '../features/exit-node/role.ts';
import type { PeerStatus } from '../features/on-demand/peer-status.ts';
import type { HoldStatus } from '../features/pause/feature.ts';
import type { DirectionStatus, EndedStatus, TunnelStatus } from '../tunnel/status.ts';
import { foldTable, formatTable, terminalWidth, wrap } from './layout.ts';

const ENDINGS_SHOWN = 5;
const ROUTES_SHOWN = 8;
const ALIKE_SHOWN = 10;
const LEAST_NEEDED_FIRST = ['KEY EXPIRES', 'BACKEND', 'PATH', 'ENDPOINT', 'HANDSHAKE', 'KIND', 'PEER'];

/** An earlier status, to work out rates from. */
export interface Reading {
  readonly tunnels: readonly TunnelStatus[];
  readonly at: number;
}

export function formatStatus(status: Results['status'], now: number, earlier?: Reading): string {
  const { tunnels, ended, exitNode, holds = [], peers = [] } = status;
  const history = ended.filter(({ returning }) => !returning).slice(-ENDINGS_SHOWN);
  const notes = [
    ...(exitNode ? [noteOnExit(exitNode)] : []),
    ...describeHolds(holds, now).map(({ message, hint }) => `${message} ${hint}`),
    ...notesOnUse(tunnels, peers),
    ...tunnels.flatMap((tunnel) => [
      ...noteOnFault(tunnel, now),
      ...notesOnPath(tunnel),
      ...notesOnRoutes(tunnel),
      ...noteOnUdp(tunnel),
      ...noteOnFile(tunnel),
    ]),
    ...[...ended.filter(({ returning }) => returning), ...history].map((tunnel) => noteOnEnding(tunnel, now)),
  ];
  if (tunnels.some(({ acls }) => acls)) notes.push("Inside a transparent tunnel, the tailnet's ACLs apply.");
  if (tunnels.some(({ acls }) => !acls))
    notes.push("Inside a configured tunnel, AllowedIPs and this host's firewall apply; the tailnet's ACLs do not.");
  if (tunnels.some(({ backend }) => backend === 'userspace')) {
    notes.push('"userspace" is wireguard-go, which is slower: this kernel has no WireGuard.');
  }
  const none = peers.length > 0 ? 'No tunnels.' : 'No tunnels. Make one with "wirescale upgrade <peer>".';
  const table = tunnels.length > 0 ? formatTunnels(tunnels, now, earlier) : none;
  return [
    table,
    formatTraffic(tunnels),
    formatPeers(peers),
    notes.map((note) => wrap(printable(note), terminalWidth())).join('\n'),
  ]
    .filter(Boolean)
    .join('\n\n');
}

/** In a large tailnet most peers have the same reason, so those take one row. */
function formatPeers(peers: readonly PeerStatus[]): string {
  const rows = [...new Set(peers.map(({ reason }) => reason))].flatMap((reason) => {
    const alike = peers.filter((each) => each.reason === reason);
    const names = alike.length > ALIKE_SHOWN ? [`${alike.length} peers`] : alike.map(({ peer }) => peer);
    return names.map((name) => [name, alike[0]?.path === 'tunnel' ? 'tunnel' : 'Tailscale', printable(reason)]);
  });
  return rows.length > 0 ? formatTable([['PEER', 'GOES BY', 'BECAUSE'], ...rows], terminalWidth()) : '';
}

function formatTunnels(tunnels: readonly TunnelStatus[], now: number, earlier: Reading | undefined): string {
  const volume =
    (counter: 'rxBytes' | 'txBytes') =>
    (tunnel: TunnelStatus): string => {
      if (!earlier) return formatBytes(tunnel[counter]);
      const before = earlier.tunnels.find((each) => each.interface === tunnel.interface) ?? tunnel;
      return formatRate((8000 * Math.max(0, tunnel[counter] - before[counter])) / (now - earlier.at));
    };
  const columns: Record<string, (tunnel: TunnelStatus) => string> = {
    INTERFACE: (tunnel) => tunnel.interface,
    PEER: ({ peer }) => peer,
    KIND: ({ kind }) => kind,
    STATE: ({ state }) => state,
    BACKEND: ({ backend }) => backend,
    PQ: ({ postQuantum }) => (postQuantum ? 'yes' : 'no'),
    ENDPOINT: ({ endpoint }) => endpoint,
    PATH: ({ path }) => path,
    HANDSHAKE: ({ lastHandshake }) => (lastHandshake ? `${ago(lastHandshake, now)} ago` : 'never'),
    RECEIVED: volume('rxBytes'),
    SENT: volume('txBytes'),
    'KEY EXPIRES': ({ peerKeyExpiry }) =>
      peerKeyExpiry ? `in ${formatDuration(Date.parse(peerKeyExpiry) - now)}` : '-',
  };
  const rows = tunnels.map((tunnel) => Object.values(columns).map((cell) => cell(tunnel)));
  return foldTable([Object.keys(columns), ...rows], LEAST_NEEDED_FIRST, terminalWidth());
}

/** An older daemon, which may still be running after an update, sends no figures. */
function formatTraffic(tunnels: readonly TunnelStatus[]): string {
  const cells = ({ bitsPerSecond, loss }: DirectionStatus): string[] => [
    formatRate(bitsPerSecond),
    loss === null ? '-' : `${(100 * loss).toFixed(1)}%`,
  ];
  const rows = tunnels.flatMap(({ interface: name, outbound, inbound, pathMtu, tcpMtu, mtu, uplink }) => {
    const sizes = [String(pathMtu), String(tcpMtu ?? mtu ?? '-')];
    return outbound ? [[name, ...cells(outbound), ...cells(inbound), ...sizes, printable(uplink ?? '-')]] : [];
  });
  const heads = ['INTERFACE', 'OUT', 'LOST OUT', 'IN', 'LOST IN', 'PATH MTU', 'TCP MTU', 'UPLINK'];
  return rows.length > 0 ? foldTable([heads, ...rows], ['TCP MTU', 'PATH MTU', 'LOST IN', 'IN'], terminalWidth()) : '';
}

/** Why each transparent tunnel has the traffic, unless the table of peers says so. Those with the same reason share a line. */
function notesOnUse(tunnels: readonly TunnelStatus[], peers: readonly PeerStatus[]): string[] {
  const listed = new Set(peers.map(({ peerId }) => peerId));
  const carrying = tunnels.filter(
    (each) => each.acls && each.state === 'up' && each.explanation && !listed.has(each.peerId),
  );
  return [...new Set(carrying.map(({ explanation }) => explanation))].map((explanation) => {
    const names = carrying.filter((each) => each.explanation === explanation).map((each) => each.interface);
    return `Traffic goes through ${names.length > ALIKE_SHOWN ? `${names.length} tunnels` : names.join(', ')}: ${explanation}.`;
  });
}

function notesOnPath(tunnel: TunnelStatus): string[] {
  const notes = adviceOnMtu(tunnel).map(({ message, hint }) => `${message} ${hint}`);
  return tunnel.unknown ? [...notes, `Not known of ${tunnel.interface}: ${tunnel.unknown}.`] : notes;
}

/** A configured tunnel's MTU does not follow a narrow path if its file sets one, nor below the least that IPv6 needs. */
export function adviceOnMtu(tunnel: TunnelStatus): { message: string; hint: string }[] {
  const { interface: name, kind, mtu, pathMtu } = tunnel;
  const endpoint = parseEndpoint(tunnel.endpoint);
  if (kind !== 'configured' || !mtu || !pathMtu || !endpoint || outerSize(mtu, endpoint) <= pathMtu) return [];
  const room = pathMtu - outerSize(0, endpoint);
  return [
    {
      message: `Large packets may be lost in ${name}: its MTU is ${mtu}, but its path has room for ${room}.`,
      hint: 'Remove MTU from both peer files, and also IPv6 if the room is below 1280.',
    },
  ];
}

/** Holds of one kind that end together share an entry. */
export function describeHolds(holds: readonly HoldStatus[], now: number): { message: string; hint: string }[] {
  const groupOf = ({ kind, peer, until }: HoldStatus): string => `${kind} ${peer === null} ${until}`;
  return [...new Map(holds.map((hold) => [groupOf(hold), hold])).values()].map((first) => {
    const names = holds.filter((hold) => groupOf(hold) === groupOf(first)).map(({ peer }) => peer ?? 'all peers');
    const whom = names.length > ALIKE_SHOWN ? `${names.length} peers` : names.join(', ');
    const time = first.until ? ` for another ${formatDuration(Date.parse(first.until) - now)}` : '';
    return {
      message:
        first.kind === 'pause'
          ? `Transparent tunnels with ${whom} are paused${time}, so that traffic goes by Tailscale.`
          : `No tunnel with ${whom} starts by itself, because of a "down".`,
      hint: `"wirescale resume${names.length === 1 && first.peer ? ` ${first.peer}` : ''}" lifts that.`,
    };
  });
}

function noteOnExit({ interface: name, state }: ExitStatus): string {
  if (state === 'active') return `${name} is the exit node.`;
  if (state === 'waiting') return `${name} will be the exit node when it is back. Until then, traffic goes direct.`;
  return `Internet traffic is blocked until the exit node ${name} is back. "wirescale exit-node --stop" lifts the block.`;
}

/** A daemon of version 2.0.0, which may still be running after an update, sends none of these fields. */
function notesOnRoutes(tunnel: TunnelStatus): string[] {
  const { interface: name, peer, peerRoutes = [], localRoutes = [], routesReason } = tunnel;
  if (routesReason) return [`${name} carries only the two nodes' own addresses: ${routesReason}.`];
  const note = (routes: readonly string[], owner: string): string[] => {
    if (routes.length === 0) return [];
    const more = routes.length > ROUTES_SHOWN ? ` and ${routes.length - ROUTES_SHOWN} more` : '';
    return [`${name} carries ${owner} routes: ${routes.slice(0, ROUTES_SHOWN).join(', ')}${more}.`];
  };
  return [...note(peerRoutes, `${peer}'s`), ...note(localRoutes, "this host's")];
}

function noteOnFile({ interface: name, peer, fileChange }: TunnelStatus): string[] {
  const commands = `"wirescale down ${name} && wirescale upgrade ${peer}"`;
  return fileChange ? [`The peer file of ${name} ${fileChange}. That takes effect only after ${commands}.`] : [];
}

function noteOnUdp({ interface: name, udpReason }: TunnelStatus): string[] {
  return udpReason ? [`Some UDP for ${name} goes by Tailscale: ${udpReason}.`] : [];
}

function noteOnFault({ interface: name, state, reason, since, triesLeft }: TunnelStatus, now: number): string[] {
  if (since && state === 'fallback')
    return [`Traffic for ${name} has been on Tailscale for ${ago(since, now)}: ${reason}`];
  return since ? [`${name} has been recovering for ${ago(since, now)} (${formatTries(triesLeft)}): ${reason}`] : [];
}

function noteOnEnding(tunnel: EndedStatus, now: number): string {
  const { interface: name, endedAt, reason, returning, triesLeft, obstacle } = tunnel;
  const past = `${name} ended${endedAt ? ` ${ago(endedAt, now)} ago` : ''}: ${reason}.`;
  return returning ? `${past} It is being made again (${formatTries(triesLeft)}). ${obstacle ?? ''}` : past;
}

function formatTries(left: number | null): string {
  return left === null ? 'no limit on tries' : `${left} ${left === 1 ? 'try' : 'tries'} left`;
}

function ago(time: string, now: number): string {
  return formatDuration(now - Date.parse(time));
}
