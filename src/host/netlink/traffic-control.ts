// RTM_*QDISC and RTM_*TFILTER, from linux/pkt_sched.h, linux/pkt_cls.h and linux/tc_act/.
import { ignoring } from '../../common/errors.ts';
import { Attributes, bytes, nested, type Part, text, u16, u32 } from './attributes.ts';
import { BPF, instruction, LEAVE, TAKE } from './bpf.ts';
import { type Netlink, NLM_F_CREATE, NLM_F_EXCL } from './socket.ts';

const RTM = { NEWQDISC: 36, DELQDISC: 37, GETQDISC: 38, NEWTFILTER: 44, DELTFILTER: 45, GETTFILTER: 46 } as const;
const TCA = { KIND: 1, OPTIONS: 2, INGRESS_BLOCK: 13 } as const;
const TCA_BPF = { ACT: 1, OPS_LEN: 4, OPS: 5 } as const;
const TCA_ACT = { KIND: 1, OPTIONS: 2 } as const;
const TCA_HTB_INIT = 2;
const TCA_PARMS = 2;
const TCA_SKBEDIT_PTYPE = 7;
const TC_ACT = { PIPE: 3, STOLEN: 4 } as const;
const REDIRECT = { egress: 1, ingress: 3 } as const;
const PACKET_TYPE = { host: 0, otherhost: 3 } as const;
/** ETH_P_ALL, in network byte order. */
const ALL_PROTOCOLS = 0x0300;
const BLOCK_IFINDEX = -1;
const HEADER_BYTES = 20;

/** Where a qdisc can be attached. `clsact` and `ingress` take the same place, so a link can have only one of them. */
export const PARENT = { root: 0xffff_ffff, clsact: 0xffff_fff1 } as const;

export interface Qdisc {
  readonly linkIndex: number;
  readonly kind: string;
  readonly parent: number;
  /** 0 for a link's default qdisc. */
  readonly handle: number;
  /** Links with the same block share their ingress filters. */
  readonly block?: number;
}

export function clsactOn(linkIndex: number): Qdisc {
  return { linkIndex, kind: 'clsact', parent: PARENT.clsact, handle: 0xffff_0000 };
}

/** Where filters are attached: a qdisc, one side of a clsact qdisc, or a shared block. */
export interface FilterPlace {
  readonly linkIndex: number;
  readonly parent: number;
}

export const ingressOf = (linkIndex: number): FilterPlace => ({ linkIndex, parent: 0xffff_fff2 });
export const egressOf = (linkIndex: number): FilterPlace => ({ linkIndex, parent: 0xffff_fff3 });
export const sharedBlock = (block: number): FilterPlace => ({ linkIndex: BLOCK_IFINDEX, parent: block });

/** A classic BPF filter that hands packets to another link. */
export interface Redirect {
  readonly priority: number;
  readonly handle: number;
  /** Without one, it takes every packet. */
  readonly mark?: number;
  readonly packetType?: keyof typeof PACKET_TYPE;
  readonly to?: { readonly linkIndex: number; readonly side: keyof typeof REDIRECT };
}

/** Any program's filter. The kernel also lists an entry with handle 0 for each priority in use. */
export interface Filter extends Pick<Redirect, 'priority' | 'handle'> {
  readonly kind: string;
  /** The link that it redirects to; 0 once that is gone. */
  readonly target: number | undefined;
}

export async function listQdiscs(route: Netlink): Promise<Qdisc[]> {
  return (await route.dump(RTM.GETQDISC, [Buffer.alloc(HEADER_BYTES)])).map((data) => {
    const attributes = new Attributes(data, HEADER_BYTES);
    return {
      linkIndex: data.readInt32LE(4),
      handle: data.readUInt32LE(8),
      parent: data.readUInt32LE(12),
      kind: attributes.text(TCA.KIND) ?? '',
      block: attributes.u32(TCA.INGRESS_BLOCK),
    };
  });
}

export async function addQdisc(route: Netlink, qdisc: Qdisc): Promise<void> {
  // struct tc_htb_glob: version, rate2quantum, default class, debug, a counter. With no class, htb only runs filters.
  const options = qdisc.kind === 'htb' && nested(TCA.OPTIONS, [u32(TCA_HTB_INIT, 3, 10, 0, 0, 0)]);
  const block = qdisc.block !== undefined && u32(TCA.INGRESS_BLOCK, qdisc.block);
  const parts = [header(qdisc, qdisc.handle), text(TCA.KIND, qdisc.kind), options, block];
  await route.request(RTM.NEWQDISC, parts, NLM_F_CREATE | NLM_F_EXCL);
}

export async function deleteQdisc(route: Netlink, qdisc: Qdisc): Promise<void> {
  await route.request(RTM.DELQDISC, [header(qdisc, qdisc.handle)]).catch(ignoring('ENOENT', 'ENODEV', 'EINVAL'));
}

export async function listFilters(route: Netlink, place: FilterPlace): Promise<Filter[]> {
  return (await route.dump(RTM.GETTFILTER, [header(place)])).map((data) => {
    const attributes = new Attributes(data, HEADER_BYTES);
    const actions = attributes.nested(TCA.OPTIONS).nested(TCA_BPF.ACT);
    const mirred = [actions.nested(1), actions.nested(2)].find((action) => action.text(TCA_ACT.KIND) === 'mirred');
    return {
      handle: data.readUInt32LE(8),
      priority: data.readUInt16LE(18),
      kind: attributes.text(TCA.KIND) ?? '',
      target: mirred?.nested(TCA_ACT.OPTIONS).bytes(TCA_PARMS, 28)?.readUInt32LE(24),
    };
  });
}

export async function addRedirect(route: Netlink, place: FilterPlace, redirect: Redirect): Promise<void> {
  const { priority, handle, mark, packetType, to } = redirect;
  const program = mark === undefined ? [TAKE] : matchMark(mark);
  // Every action's parameters begin with an index, capabilities, a verdict and two counts.
  const action = (kind: string, verdict: number, more: number[], extra?: Part): Part[] => [
    text(TCA_ACT.KIND, kind),
    nested(TCA_ACT.OPTIONS, [u32(TCA_PARMS, 0, 0, verdict, 0, 0, ...more), extra]),
  ];
  const actions = [
    ...(packetType ? [action('skbedit', TC_ACT.PIPE, [], u16(TCA_SKBEDIT_PTYPE, PACKET_TYPE[packetType]))] : []),
    ...(to ? [action('mirred', TC_ACT.STOLEN, [REDIRECT[to.side], to.linkIndex])] : []),
  ];
  const numbered = actions.map((parts, index) => nested(index + 1, parts));
  const options = nested(TCA.OPTIONS, [
    u16(TCA_BPF.OPS_LEN, program.length),
    bytes(TCA_BPF.OPS, Buffer.concat(program)),
    actions.length > 0 && nested(TCA_BPF.ACT, numbered),
  ]);
  await route.request(RTM.NEWTFILTER, [header(place, handle, priority), text(TCA.KIND, 'bpf'), options], NLM_F_CREATE);
}

export async function deleteFilter(route: Netlink, place: FilterPlace, { handle, priority }: Filter): Promise<void> {
  await route.request(RTM.DELTFILTER, [header(place, handle, priority)]).catch(ignoring('ENOENT', 'ENODEV'));
}

/** struct tcmsg */
function header({ linkIndex, parent }: FilterPlace, handle = 0, priority?: number): Buffer {
  const data = Buffer.alloc(HEADER_BYTES);
  data.writeInt32LE(linkIndex, 4);
  data.writeUInt32LE(handle, 8);
  data.writeUInt32LE(parent, 12);
  if (priority !== undefined) data.set(new Uint8Array(Uint16Array.of(ALL_PROTOCOLS, priority).buffer), 16);
  return data;
}

/** SKF_AD_OFF + SKF_AD_MARK: loading from here gives the packet's mark. */
const MARK_OFFSET = 0xffff_f014;

/** Not the u32 classifier: a kernel without CONFIG_CLS_U32_MARK accepts its mark match, and then takes every packet. */
function matchMark(mark: number): Buffer[] {
  const load = instruction(BPF.LOAD_WORD, MARK_OFFSET);
  return [load, instruction(BPF.JUMP_IF_EQUAL, mark, { skipIfFalse: 1 }), TAKE, LEAVE];
}
