// RTM_*LINK, from linux/if_link.h.
import { ignoring } from '../../common/errors.ts';
import { Attributes, nested, text, u32 } from './attributes.ts';
import { type Netlink, NLM_F_CREATE, NLM_F_EXCL } from './socket.ts';

const RTM = { NEWLINK: 16, DELLINK: 17, GETLINK: 18, SETLINK: 19 } as const;
const IFLA = { IFNAME: 3, MTU: 4, LINKINFO: 18, GROUP: 27, EXT_MASK: 29, XDP: 43 } as const;
const IFLA_INFO_KIND = 1;
const IFLA_XDP_ATTACHED = 2;
const RTEXT_FILTER_SKIP_STATS = 8;
const IFF_UP = 1;
const HEADER_BYTES = 16;

export interface Link {
  readonly index: number;
  readonly name: string;
  /** `wireguard`, `tun`, `veth` and so on; empty for a physical device. */
  readonly kind: string;
  readonly group: number;
  readonly mtu: number;
  readonly up: boolean;
  readonly hasXdp: boolean;
}

export async function listLinks(route: Netlink): Promise<Link[]> {
  return (await route.dump(RTM.GETLINK, [header(), u32(IFLA.EXT_MASK, RTEXT_FILTER_SKIP_STATS)])).map(decode);
}

/** By its name, or its index. */
export async function findLink(route: Netlink, which: string | number): Promise<Link | undefined> {
  const question = typeof which === 'number' ? [header(which)] : [header(), text(IFLA.IFNAME, which)];
  return (await route.quickRequest(RTM.GETLINK, question).catch(ignoring('ENODEV')))?.map(decode)[0];
}

export async function createLink(route: Netlink, name: string, kind: string, group: number): Promise<void> {
  const info = nested(IFLA.LINKINFO, [text(IFLA_INFO_KIND, kind)]);
  const parts = [header(), text(IFLA.IFNAME, name), u32(IFLA.GROUP, group), info];
  await route.request(RTM.NEWLINK, parts, NLM_F_CREATE | NLM_F_EXCL);
}

export async function changeLink(route: Netlink, name: string, { mtu, group, up }: Partial<Link>): Promise<void> {
  await route.request(RTM.SETLINK, [
    header(0, up),
    text(IFLA.IFNAME, name),
    mtu !== undefined && u32(IFLA.MTU, mtu),
    group !== undefined && u32(IFLA.GROUP, group),
  ]);
}

export async function deleteLink(route: Netlink, { index }: Link): Promise<void> {
  await route.request(RTM.DELLINK, [header(index)]).catch(ignoring('ENODEV'));
}

/** struct ifinfomsg */
function header(index = 0, up?: boolean): Buffer {
  const data = Buffer.alloc(HEADER_BYTES);
  data.writeInt32LE(index, 4);
  data.writeUInt32LE(up ? IFF_UP : 0, 8);
  data.writeUInt32LE(up === undefined ? 0 : IFF_UP, 12);
  return data;
}

function decode(data: Buffer): Link {
  const attributes = new Attributes(data, HEADER_BYTES);
  return {
    index: data.readInt32LE(4),
    name: attributes.text(IFLA.IFNAME) ?? '',
    kind: attributes.nested(IFLA.LINKINFO).text(IFLA_INFO_KIND) ?? '',
    group: attributes.u32(IFLA.GROUP) ?? 0,
    mtu: attributes.u32(IFLA.MTU) ?? 0,
    up: (data.readUInt32LE(8) & IFF_UP) !== 0,
    hasXdp: Boolean(attributes.nested(IFLA.XDP).bytes(IFLA_XDP_ATTACHED, 1)?.readUInt8()),
  };
}
