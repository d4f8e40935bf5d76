// Where a route leads. The kernel says so in three ways: one hop, a list of hops, or the ID of a nexthop object.
import { addressFromBytes, addressToBytes, type Family, familyOf } from '../../common/address.ts';
import { Attributes, bytes } from './attributes.ts';
import { ADDRESS_FAMILY, type Netlink } from './socket.ts';

const RTM_GETNEXTHOP = 106;
const RTA = { OIF: 4, GATEWAY: 5, MULTIPATH: 9, VIA: 18 } as const;
const NHA = { ID: 1, GROUP: 2, OIF: 5, GATEWAY: 6 } as const;
/** The sizes of struct nhmsg, rtnexthop and nexthop_grp, and of the family at the start of struct rtvia. */
const BYTES = { header: 8, hop: 8, member: 8, family: 2 } as const;

export interface NextHop {
  readonly linkIndex: number;
  /** It may be of another family than the route. */
  readonly gateway: string | undefined;
}

/** The hops that a route's own attributes name. */
export function nextHopsIn(route: Attributes): NextHop[] {
  const list = route.bytes(RTA.MULTIPATH);
  if (!list) return [hop(route.u32(RTA.OIF) ?? 0, route)];
  const hops: NextHop[] = [];
  for (let offset = 0; offset + BYTES.hop <= list.length; ) {
    const length = Math.max(list.readUInt16LE(offset), BYTES.hop);
    hops.push(hop(list.readInt32LE(offset + 4), new Attributes(list.subarray(offset, offset + length), BYTES.hop)));
    offset += length;
  }
  return hops;
}

function hop(linkIndex: number, attributes: Attributes): NextHop {
  const gateway = attributes.bytes(RTA.GATEWAY) ?? attributes.bytes(RTA.VIA)?.subarray(BYTES.family);
  return { linkIndex, gateway: gateway && addressFromBytes(gateway) };
}

export function encodeGateway(gateway: string, routeFamily: Family): Buffer {
  const address = addressToBytes(gateway);
  if (familyOf(gateway) === routeFamily) return bytes(RTA.GATEWAY, address);
  return bytes(RTA.VIA, Buffer.concat([Buffer.of(ADDRESS_FAMILY[familyOf(gateway)], 0), address]));
}

/** The hops of each object of `ip nexthop`, by its ID. A group has those of its members. */
export async function listNextHopObjects(route: Netlink): Promise<Map<number, NextHop[]>> {
  const replies = await route.dump(RTM_GETNEXTHOP, [Buffer.alloc(BYTES.header)]);
  const objects = replies.map((data) => new Attributes(data, BYTES.header));
  const byId = new Map(objects.map((object) => [object.u32(NHA.ID) ?? 0, object]));

  function hopsOf(object: Attributes | undefined): NextHop[] {
    const members = object?.bytes(NHA.GROUP);
    const linkIndex = object?.u32(NHA.OIF);
    const gateway = object?.bytes(NHA.GATEWAY);
    if (!members) return linkIndex ? [{ linkIndex, gateway: gateway && addressFromBytes(gateway) }] : [];
    const ids = Array.from({ length: members.length / BYTES.member }, (_, n) => members.readUInt32LE(n * BYTES.member));
    return ids.flatMap((id) => hopsOf(byId.get(id)));
  }
  return new Map([...byId].map(([id, object]) => [id, hopsOf(object)]));
}
