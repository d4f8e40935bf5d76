// RTM_*RULE, from linux/fib_rules.h.
import { addressFromBytes, addressOf, addressToBytes, lengthOf } from '../../common/address.ts';
import { ignoring } from '../../common/errors.ts';
import type { ForeignRule, Rule, RuleAction } from '../../routing/model.ts';
import { Attributes, bytes, type Part, text, u8, u16, u32 } from './attributes.ts';
import { IP_PROTOCOL } from './routes.ts';
import { ADDRESS_FAMILY, familyFromKernel, type Netlink, NLM_F_CREATE } from './socket.ts';

const RTM = { NEWRULE: 32, DELRULE: 33, GETRULE: 34 } as const;
const FRA = {
  DST: 1,
  SRC: 2,
  IIFNAME: 3,
  GOTO: 4,
  PRIORITY: 6,
  FWMARK: 10,
  SUPPRESS_PREFIXLEN: 14,
  TABLE: 15,
  FWMASK: 16,
  OIFNAME: 17,
  L3MDEV: 19,
  UID_RANGE: 20,
  PROTOCOL: 21,
  IP_PROTO: 22,
  SPORT_RANGE: 23,
  DPORT_RANGE: 24,
} as const;
const FR_ACT = { lookup: 1, goto: 2, nop: 3, unreachable: 7 } as const;
const FIB_RULE_INVERT = 2;
const TOS_OFFSET = 3;
const ACTION_OFFSET = 7;
const HEADER_BYTES = 12;

export interface KernelRule extends ForeignRule {
  /** The kernel's own description, which names the rule exactly even if it has parts that we do not know. */
  readonly message: Buffer;
  /** The routing protocol of the program that made it. */
  readonly origin: number;
}

export async function listRules(route: Netlink): Promise<KernelRule[]> {
  const replies = await route.dump(RTM.GETRULE, [Buffer.alloc(HEADER_BYTES)]);
  return replies.flatMap((message): KernelRule | [] => {
    const family = familyFromKernel(message[0]);
    const attributes = new Attributes(message, HEADER_BYTES);
    if (!family) return [];
    const from = attributes.bytes(FRA.SRC);
    const to = attributes.bytes(FRA.DST);
    const mask = attributes.u32(FRA.FWMASK);
    const ports = attributes.bytes(FRA.SPORT_RANGE, 4);
    return {
      message,
      origin: attributes.bytes(FRA.PROTOCOL)?.[0] ?? 0,
      isInverted: (message.readUInt32LE(8) & FIB_RULE_INVERT) !== 0,
      isForOthers: Boolean(
        message[TOS_OFFSET] ||
          attributes.u32(FRA.UID_RANGE) ||
          (attributes.text(FRA.IIFNAME) ?? 'lo') !== 'lo' ||
          (attributes.bytes(FRA.IP_PROTO)?.[0] ?? IP_PROTOCOL.udp) !== IP_PROTOCOL.udp ||
          [FRA.OIFNAME, FRA.L3MDEV, FRA.SPORT_RANGE, FRA.DPORT_RANGE].some((type) => attributes.bytes(type)),
      ),
      family,
      priority: attributes.u32(FRA.PRIORITY) ?? 0,
      to: to && `${addressFromBytes(to)}/${message.readUInt8(1)}`,
      from: from && `${addressFromBytes(from)}/${message.readUInt8(2)}`,
      mark: mask ? { value: attributes.u32(FRA.FWMARK) ?? 0, mask } : undefined,
      fromHost: attributes.text(FRA.IIFNAME) === 'lo',
      protocol: (['tcp', 'udp'] as const).find((name) => IP_PROTOCOL[name] === attributes.bytes(FRA.IP_PROTO)?.[0]),
      sourcePorts: ports && [ports.readUInt16LE(0), ports.readUInt16LE(2)],
      destinationPort: attributes.u16(FRA.DPORT_RANGE),
      action: decodeAction(message.readUInt8(ACTION_OFFSET), attributes),
    };
  });
}

export async function addRule(route: Netlink, rule: Rule, protocol: number): Promise<void> {
  const { family, priority, from, to, mark, fromHost, sourcePorts, destinationPort, action } = rule;
  // struct fib_rule_hdr: family, dst_len, src_len, tos, table, two reserved bytes, action, flags
  const header = Buffer.alloc(HEADER_BYTES);
  header.set([ADDRESS_FAMILY[family], to ? lengthOf(to) : 0, from ? lengthOf(from) : 0]);
  header[ACTION_OFFSET] = FR_ACT[action.kind];
  const parts = [
    header,
    u32(FRA.PRIORITY, priority),
    u8(FRA.PROTOCOL, protocol),
    to && bytes(FRA.DST, addressToBytes(addressOf(to))),
    from && bytes(FRA.SRC, addressToBytes(addressOf(from))),
    mark && u32(FRA.FWMARK, mark.value),
    mark && u32(FRA.FWMASK, mark.mask),
    fromHost && text(FRA.IIFNAME, 'lo'),
    rule.protocol && u8(FRA.IP_PROTO, IP_PROTOCOL[rule.protocol]),
    sourcePorts && u16(FRA.SPORT_RANGE, ...sourcePorts),
    destinationPort !== undefined && u16(FRA.DPORT_RANGE, destinationPort, destinationPort),
    ...encodeAction(action),
  ];
  await route.quickRequest(RTM.NEWRULE, parts, NLM_F_CREATE);
}

export async function deleteRule(route: Netlink, { message }: KernelRule): Promise<void> {
  await route.quickRequest(RTM.DELRULE, [message]).catch(ignoring('ENOENT'));
}

function encodeAction(action: RuleAction): Part[] {
  if (action.kind === 'goto') return [u32(FRA.GOTO, action.priority)];
  if (action.kind !== 'lookup') return [];
  const { table, shortestPrefix } = action;
  return [u32(FRA.TABLE, table), shortestPrefix !== undefined && u32(FRA.SUPPRESS_PREFIXLEN, shortestPrefix - 1)];
}

function decodeAction(action: number, attributes: Attributes): RuleAction {
  if (action === FR_ACT.goto) return { kind: 'goto', priority: attributes.u32(FRA.GOTO) ?? 0 };
  if (action !== FR_ACT.lookup) return { kind: action === FR_ACT.nop ? 'nop' : 'unreachable' };
  // Suppressing nothing is written as -1.
  const suppressed = attributes.bytes(FRA.SUPPRESS_PREFIXLEN, 4)?.readInt32LE() ?? -1;
  return { kind: 'lookup', table: attributes.u32(FRA.TABLE) ?? 0, shortestPrefix: suppressed + 1 };
}
