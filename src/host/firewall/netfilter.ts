// Questions to nftables that cost far less over netlink than running nft would.
import { createHash } from 'node:crypto';
import { addressFromBytes } from '../../common/address.ts';
import { createChangeEmitter } from '../../common/async.ts';
import { ignoring } from '../../common/errors.ts';
import type { Log } from '../../common/report.ts';
import { NFT_TABLE } from '../../routing/numbers.ts';
import { Attributes, text } from '../netlink/attributes.ts';
import type { Message } from '../netlink/messages.ts';
import { subscribe } from '../netlink/notifications.ts';
import { NETLINK_NETFILTER, openNetlink } from '../netlink/socket.ts';
import { type Hook, TAG_PREFIX } from './tagged.ts';

const NFTABLES = 10 << 8;
const GET = {
  TABLE: NFTABLES | 1,
  CHAIN: NFTABLES | 4,
  RULE: NFTABLES | 7,
  ELEMENTS: NFTABLES | 13,
  FLOWTABLE: NFTABLES | 23,
} as const;
const FAMILY = { inet: 1, ip: 2, netdev: 5, ip6: 10 } as const;
const IP_FAMILIES = ['inet', 'ip', 'ip6'] as const;
/** Tables, chains, rules and sets all name their table in this attribute. */
const NFTA_TABLE = 1;
const CHAIN = { NAME: 3, HOOK: 4, TYPE: 7 } as const;
const NFTA_RULE_CHAIN = 2;
const NFTA_HOOK_HOOKNUM = 1;
const HOOK_BY_NUMBER: Readonly<Record<number, Hook>> = { 1: 'input', 2: 'forward' };
const NFNLGRP_NFTABLES = 7;
/** The notifications of a set's elements coming and going, and of a transaction's end. */
const NOT_STRUCTURAL = [12, 14, 15, 30].map((type) => NFTABLES | type);
const SET = { TABLE: 1, NAME: 2, ELEMENTS: 3 } as const;
const ELEMENT = { KEY: 1, EXPRESSION: 7 } as const;
const NFTA_DATA_VALUE = 1;
const NFTA_EXPR_DATA = 2;
const NFTA_COUNTER_BYTES = 1;
const HEADER_BYTES = 4;

export interface BaseChain {
  readonly family: (typeof IP_FAMILIES)[number];
  readonly table: string;
  readonly name: string;
  readonly hook: Hook;
}

export interface Netfilter {
  /** Grows with each change to our tables, or to the others. Elements, such as fail2ban adds to its set, do not count. */
  revision(tables: 'own' | 'foreign'): number;
  /** Calls back when either revision grows. */
  onChange(listener: () => void): void;
  /** Other programs' chains that can drop what comes in or is forwarded. */
  baseChains(): Promise<BaseChain[]>;
  /** Whether that chain has one of our ACCEPT rules, be it written by nft or by iptables. */
  hasAccepts(chain: BaseChain): Promise<boolean>;
  hasFlowtable(): Promise<boolean>;
  /** Changes with the chains and rules of our table, but not with the elements of its sets. Empty if there is no table. */
  fingerprint(family: 'inet' | 'netdev'): Promise<string>;
  /** The byte counter of each address in a set of our inet table. Empty if there is no such set. */
  bytesByAddress(set: string): Promise<Map<string, number>>;
}

export function openNetfilter(log?: Log): Netfilter {
  const socket = openNetlink(NETLINK_NETFILTER);
  const revisions = { own: 0, foreign: 0 };
  const changes = createChangeEmitter();
  function onMessage(message?: Message): void {
    if (message && NOT_STRUCTURAL.includes(message.type)) return;
    const isOwn = message && new Attributes(message.payload, HEADER_BYTES).text(NFTA_TABLE) === NFT_TABLE;
    if (!message || isOwn) revisions.own++;
    if (!isOwn) revisions.foreign++;
    changes.emit();
  }
  const catchUp = subscribe({ protocol: NETLINK_NETFILTER, groups: [NFNLGRP_NFTABLES] }, onMessage, log);
  return {
    revision(tables) {
      catchUp();
      return revisions[tables];
    },
    onChange: changes.onChange,
    baseChains: async () => (await socket.dump(GET.CHAIN, [Buffer.alloc(HEADER_BYTES)])).flatMap(decodeBaseChain),
    async hasAccepts({ family, table, name }) {
      const question = [Buffer.of(FAMILY[family], 0, 0, 0), text(NFTA_TABLE, table), text(NFTA_RULE_CHAIN, name)];
      const rules = await socket.dump(GET.RULE, question).catch(ignoring('ENOENT'));
      return rules?.some((rule) => rule.includes(TAG_PREFIX)) ?? false;
    },
    hasFlowtable: async () => (await socket.dump(GET.FLOWTABLE, [Buffer.alloc(HEADER_BYTES)])).length > 0,
    async fingerprint(family) {
      const question = [Buffer.of(FAMILY[family], 0, 0, 0), text(NFTA_TABLE, NFT_TABLE)];
      const hash = createHash('sha256');
      for (const kind of [GET.TABLE, GET.CHAIN, GET.RULE]) {
        const replies = (await socket.dump(kind, question).catch(ignoring('ENOENT', 'EINVAL'))) ?? [];
        // Only the dump of rules is sure to be limited to one table.
        const ours = replies.filter((reply) => new Attributes(reply, HEADER_BYTES).text(NFTA_TABLE) === NFT_TABLE);
        if (kind === GET.TABLE && ours.length === 0) return '';
        // The header is left out, since it has the ruleset's generation, which any change increases.
        for (const reply of ours) hash.update(reply.subarray(HEADER_BYTES));
      }
      return hash.digest('hex');
    },
    async bytesByAddress(set) {
      const question = [Buffer.of(FAMILY.inet, 0, 0, 0), text(SET.TABLE, NFT_TABLE), text(SET.NAME, set)];
      const replies = (await socket.dump(GET.ELEMENTS, question).catch(ignoring('ENOENT'))) ?? [];
      const counters = new Map<string, number>();
      for (const element of replies.flatMap((reply) => new Attributes(reply, HEADER_BYTES).list(SET.ELEMENTS))) {
        const key = element.nested(ELEMENT.KEY).bytes(NFTA_DATA_VALUE);
        const count = element.nested(ELEMENT.EXPRESSION).nested(NFTA_EXPR_DATA).bytes(NFTA_COUNTER_BYTES, 8);
        if (key && count) counters.set(addressFromBytes(key), Number(count.readBigUInt64BE()));
      }
      return counters;
    },
  };
}

function decodeBaseChain(message: Buffer): BaseChain[] {
  const chain = new Attributes(message, HEADER_BYTES);
  const table = chain.text(NFTA_TABLE) ?? '';
  const name = chain.text(CHAIN.NAME) ?? '';
  const family = IP_FAMILIES.find((each) => FAMILY[each] === message.readUInt8());
  const hook = HOOK_BY_NUMBER[chain.nested(CHAIN.HOOK).bytes(NFTA_HOOK_HOOKNUM, 4)?.readUInt32BE() ?? -1];
  const isForeignFilter = chain.text(CHAIN.TYPE) === 'filter' && table !== NFT_TABLE;
  // nft's own syntax has no way to write other names.
  return family && hook && isForeignFilter && /^[\w./-]+$/.test(table + name) ? [{ family, table, name, hook }] : [];
}
