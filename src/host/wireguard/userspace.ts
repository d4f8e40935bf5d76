// wireguard-go, driven over its control socket as https://www.wireguard.com/xplatform/ describes.
import { once } from 'node:events';
import { rm, writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { formatEndpoint, splitHostPort } from '../../common/address.ts';
import { pollUntil } from '../../common/async.ts';
import { USERSPACE } from '../../common/durations.ts';
import { errnoOf, ignoring } from '../../common/errors.ts';
import { exists } from '../../common/files.ts';
import { type Key, keyBytes, publicKeyOf } from '../../common/keys.ts';
import { LINK_GROUP } from '../../routing/numbers.ts';
import { changeLink } from '../netlink/links.ts';
import type { Netlink } from '../netlink/socket.ts';
import { run } from '../programs.ts';
import { type Converse, createControlSockets, socketPath } from './control-socket.ts';
import type { Backend, DeviceChange, DeviceState } from './device.ts';

export const WIREGUARD_GO = 'wireguard-go';

export function createUserspaceBackend(route: Netlink): Backend {
  const converse = createControlSockets();
  const read: Backend['read'] = (device, peer) => readWith(converse, device, peer);
  return {
    name: 'userspace',
    async create(device) {
      // wireguard-go puts itself in the background, and lives for as long as its link does.
      await run(WIREGUARD_GO, [device]);
      // The background process sets an MTU of its own as it starts, and answers only after that.
      await read(device);
      await changeLink(route, device, { group: LINK_GROUP });
      // As on a kernel link: no link-local address, whose router solicitations would pass for traffic.
      await writeFile(`/proc/sys/net/ipv6/conf/${device}/addr_gen_mode`, '1').catch(ignoring('ENOENT', 'EROFS'));
    },
    async start(device, mtu) {
      await changeLink(route, device, { mtu, up: true });
      // wireguard-go learns of the change a moment later, and shows that by binding some port.
      const isBound = async (): Promise<boolean> => Boolean((await read(device))?.listenPort);
      if (!(await pollUntil(isBound, USERSPACE.requestMs))) throw new Error(`${WIREGUARD_GO} did not start`);
    },
    async change(device, change) {
      await converse(device, ['set=1', ...encodeChange(change)]);
    },
    async cycleKeepalive(device, publicKey, values) {
      await converse(device, [
        'set=1',
        ...values.flatMap((keepalive) => encodeChange({ peer: { publicKey, keepalive } })),
      ]);
    },
    read,
  };
}

/** Whether a wireguard-go serves a link of that name. */
export function hasControlSocket(device: string): Promise<boolean> {
  return exists(socketPath(device));
}

/**
 * Waits for the wireguard-go of a link that has gone. One that exits in order removes its control socket, and one that
 * is killed leaves a socket on which nobody listens.
 */
export async function hasCrashed(device: string): Promise<boolean> {
  let errno: string | undefined;
  async function hasExited(): Promise<boolean> {
    const socket = connect(socketPath(device));
    errno = await once(socket, 'connect').then(() => undefined, errnoOf);
    socket.destroy();
    return errno === 'ENOENT' || errno === 'ECONNREFUSED';
  }
  await pollUntil(hasExited, USERSPACE.exitMs);
  return errno === 'ECONNREFUSED';
}

/** An exiting wireguard-go deletes its socket by name, which would end a successor. So this waits for it first. */
export async function clearControlSocket(device: string): Promise<void> {
  await hasCrashed(device);
  await rm(socketPath(device), { force: true });
}

async function readWith(converse: Converse, device: string, peerKey = ''): Promise<DeviceState | undefined> {
  const text = await converse(device, ['get=1']).catch(ignoring('ENOENT', 'ECONNREFUSED'));
  if (!text) return undefined;
  // A hook may have added other peers.
  const [own = '', ...peers] = text.split(/^public_key=/m);
  const peer = peerKey && peers.find((section) => section.startsWith(keyBytes(peerKey).toString('hex')));
  const reply = new Map(`${own}${peer ?? ''}`.split('\n').map((line) => line.split('=', 2) as [string, string]));
  const keyOf = (name: string): Key | undefined =>
    reply.get(name) && Buffer.from(reply.get(name) ?? '', 'hex').toString('base64');
  const privateKey = keyOf('private_key');
  const number = (key: string): number => Number(reply.get(key) ?? 0);
  const endpoint = splitHostPort(reply.get('endpoint') ?? '');
  return {
    publicKey: () => privateKey && publicKeyOf(privateKey),
    hasPeer: Boolean(peer),
    presharedKey: keyOf('preshared_key'),
    listenPort: number('listen_port'),
    endpoint: endpoint && { address: endpoint.host, port: endpoint.port },
    lastHandshake: number('last_handshake_time_sec') * 1000 + Math.floor(number('last_handshake_time_nsec') / 1e6),
    rxBytes: number('rx_bytes'),
    txBytes: number('tx_bytes'),
  };
}

function encodeChange({ privateKey, listenPort, fwMark, peer }: DeviceChange): string[] {
  const hex = (key: Key | undefined): string | undefined => key && keyBytes(key).toString('hex');
  const pairs = [
    ['private_key', hex(privateKey)],
    ['fwmark', fwMark],
    ['listen_port', listenPort],
    ['public_key', hex(peer?.publicKey)],
    ['remove', peer?.isRemoved || undefined],
    ['preshared_key', hex(peer?.presharedKey)],
    ['endpoint', peer?.endpoint && formatEndpoint(peer.endpoint)],
    ['persistent_keepalive_interval', peer?.keepalive],
    ['replace_allowed_ips', peer?.replacesAllowedIps || undefined],
    ...(peer?.addAllowedIps ?? []).map((network) => ['allowed_ip', network]),
  ];
  return pairs.filter(([, value]) => value !== undefined).map((pair) => pair.join('='));
}
