// Runs packets through our nftables tables, without root or a kernel. The lab checks that the kernel agrees.
//
//   const nft = createNftables(Date.now);
//   nft.load(wanted, snapshot);
//   nft.send({ from, to, dport: 22 }, { hasLease: true });           // 'tailscale', 'drop' or a tunnel's interface
//   nft.receive('alice', { from, to, dport: 22 }, { hasLease: true }); // whether the gate admits it from that tunnel
//   nft.run('output', { from, to, oif: 'eth0' });                    // the verdict at one hook, and the packet after it
import type { HostSnapshot, WantedState } from '../../../src/routing/model.ts';
import type { Chain, Declaration, Hook, NamedSet } from '../../../src/routing/nft.ts';
import { CONTROL_PORT, HOP_LINK, LINK_GROUP, spliceMarkFor } from '../../../src/routing/numbers.ts';
import type { Packet } from './nft-fields.ts';
import type { Context, KernelSet, Rule, Verdict } from './nft-rule.ts';
import { compileElement, compileRule, toMs } from './nft-rule.ts';

export type { Packet };

export interface Options {
  /** Overrules the lease that `renewLease` has left in the table. */
  hasLease?: boolean;
}

export interface Nftables {
  /** Throws on syntax that it does not know, and on a reference to a missing chain or set. Dynamic sets keep their elements. */
  load(wanted: Pick<WantedState, 'firewall' | 'splice'>, snapshot: HostSnapshot): void;
  /** Runs all the base chains of one hook, by priority. */
  run(hook: Hook['hook'], packet: Packet, options?: Options): Packet & { verdict: Verdict['kind']; mark: number };
  /** Where a packet goes that was routed to Tailscale's link: 'tailscale', 'drop', or a tunnel's interface. */
  send(packet: Packet, options?: Options): string;
  /** Whether a packet gets past the gate and prerouting. `by` is 'tailscale' or a tunnel's interface. */
  receive(by: string, packet: Packet, options?: Options): boolean;
  /** Whether that set of the inet table has the key. */
  has(set: string, key: bigint[]): boolean;
  /** Sends the daemon's datagram for that many times the usual lease. */
  renewLease(factor?: number): void;
}

const NAMED_PRIORITY = { raw: -300, mangle: -150, filter: 0, srcnat: 100 };
const compiled = new Map<string, { rule: Rule; references: RegExpMatchArray[] }>();
const REFERENCE = /(?:goto|jump) (\S+)|@(?!th,)(\S+)/g;

export function createNftables(now: () => number = () => 0): Nftables {
  let tables: { chains: Map<string, Chain>; sets: Map<string, KernelSet> }[] = [];
  /** The base chains of each hook, by priority. */
  let hooked = new Map<Hook['hook'], ((typeof tables)[number] & { chain: Chain })[]>();
  let splice: WantedState['splice'] = null;
  let host: HostSnapshot;

  function loadTable(declarations: readonly Declaration[], index: number) {
    const chains = new Map<string, Chain>();
    const sets = new Map<string, KernelSet>();
    for (const each of declarations) {
      if (!/^[a-z][\w/.-]*$/.test(each.name)) throw new Error(`nft cannot read the name "${each.name}"`);
      if (chains.has(each.name) || sets.has(each.name)) throw new Error(`${each.name} is declared twice`);
      if (each.kind === 'chain') chains.set(each.name, each);
      else if (!each.properties.some((text) => text.startsWith('flags dynamic'))) sets.set(each.name, fixedSet(each));
      else sets.set(each.name, tables[index]?.sets.get(each.name) ?? dynamicSet(each, now));
    }
    for (const each of declarations) {
      for (const text of each.kind === 'chain' ? each.rules : each.elements.flatMap(({ value }) => value ?? [])) {
        if (!compiled.has(text))
          compiled.set(text, { rule: compileRule(text), references: [...text.matchAll(REFERENCE)] });
        for (const [, chain, set] of compiled.get(text).references) {
          if (chain ? !chains.has(chain) : !sets.has(set)) throw new Error(`There is no ${chain ?? set} for: ${text}`);
        }
      }
    }
    return { chains, sets };
  }

  function traverse(hook: Hook['hook'], packet: Packet, { hasLease }: Options = {}): Verdict {
    for (const { chain, chains, sets } of hooked.get(hook) ?? []) {
      if (hook === 'ingress' && chain.hook.device !== packet.iif) continue;
      if (hook === 'egress' && chain.hook.device !== packet.oif) continue;
      if (chain.hook.type === 'nat' && packet.isReply) continue;
      const context: Context = {
        groupOf: (link) => (host.linkIndexes.has(link) ? LINK_GROUP : 0),
        isLocal: (address) => host.addresses.some((each) => each.startsWith(`${address}/`)),
        set: (name) =>
          name === 'lease' && hasLease !== undefined
            ? { ...sets.get(name), find: () => hasLease || undefined }
            : sets.get(name),
      };
      const verdict = evaluate(chain, chains, packet, context);
      if (verdict && verdict.kind !== 'accept') return verdict;
    }
    return { kind: 'accept' };
  }

  const run: Nftables['run'] = (hook, given, options) => {
    const packet = { mark: 0, ...given };
    const { kind } = traverse(hook, packet, options);
    return { ...packet, verdict: kind };
  };

  return {
    load(wanted, snapshot) {
      tables = [wanted.firewall.inet, wanted.firewall.netdev].map(loadTable);
      const baseChains = tables
        .flatMap((table) => [...table.chains.values()].filter(({ hook }) => hook).map((chain) => ({ ...table, chain })))
        .sort((a, b) => priorityOf(a.chain.hook) - priorityOf(b.chain.hook));
      hooked = new Map();
      for (const each of baseChains)
        hooked.set(each.chain.hook.hook, [...(hooked.get(each.chain.hook.hook) ?? []), each]);
      splice = wanted.splice;
      host = snapshot;
    },
    run,
    send(packet, options) {
      const { verdict, mark } = run('postrouting', { ...packet, oif: host.tailscaleLink }, options);
      if (verdict !== 'accept') return 'drop';
      if (splice?.outlet === 'egress-hook') {
        const taken = traverse('egress', { ...packet, mark, oif: host.tailscaleLink });
        return (
          splice.links.find((link) => taken.kind === 'forward' && host.linkIndexes.get(link) === taken.linkIndex) ??
          'tailscale'
        );
      }
      const isMarkedFor = (link: string) =>
        host.linkIndexes.has(link) && spliceMarkFor(host.linkIndexes.get(link)) === mark;
      return (splice?.outlet && splice.links.find(isMarkedFor)) || 'tailscale';
    },
    receive(by, given, options) {
      const packet = { ...given, iif: by };
      if (splice?.links.includes(by)) {
        Object.assign(packet, { iif: splice.gateLink, isOtherHost: splice.gateLink === 'lo' });
        const verdict = traverse('ingress', packet, options);
        if (verdict.kind !== 'forward' || verdict.linkIndex !== host.linkIndexes.get(HOP_LINK)) return false;
        if (packet.mark !== splice.admittedMark) return false;
      }
      if (by === 'tailscale' || splice?.links.includes(by)) packet.iif = host.tailscaleLink;
      return traverse('prerouting', packet, options).kind === 'accept';
    },
    has: (set, key) => tables[0]?.sets.get(set)?.find(key) !== undefined,
    renewLease(factor = 1) {
      const datagram = { from: '127.0.0.1', to: '127.0.0.1', dport: CONTROL_PORT, payload: Buffer.alloc(factor) };
      run('output', { ...datagram, protocol: 'udp', oif: 'lo', uid: 0 });
    },
  };
}

/** Undefined if the chain returns, or ends without a verdict. */
function evaluate(chain: Chain, chains: Map<string, Chain>, packet: Packet, context: Context): Verdict | undefined {
  for (const text of chain.rules) {
    const verdict = compiled.get(text).rule(packet, context);
    if (!verdict) continue;
    if (verdict.kind === 'return') return undefined;
    if (verdict.kind !== 'jump' && verdict.kind !== 'goto') return verdict;
    const result = evaluate(chains.get(verdict.chain), chains, packet, context);
    if (result || verdict.kind === 'goto') return result;
  }
}

function priorityOf({ priority }: Hook): number {
  const [name, offset = 0] = String(priority).split(' + ');
  const sum = (NAMED_PRIORITY[name] ?? Number(name || Number.NaN)) + Number(offset);
  if (Number.isNaN(sum)) throw new Error(`The nftables interpreter does not know the priority "${priority}"`);
  return sum;
}

function fixedSet({ name, elements }: NamedSet): KernelSet {
  const tests = elements.map(({ key, value }) => ({ matches: compileElement(key), value: value ?? true }));
  const refuse = () => {
    throw new Error(`Packets cannot change the set ${name}`);
  };
  return { find: (key) => tests.find(({ matches }) => matches(key))?.value, update: refuse, delete: refuse };
}

function dynamicSet({ properties }: NamedSet, now: () => number): KernelSet {
  const property = (name: string) => properties.find((text) => text.startsWith(`${name} `))?.slice(name.length + 1);
  const usualMs = property('timeout') ? toMs(property('timeout')) : Number.POSITIVE_INFINITY;
  const elements = new Map<string, { endsAt: number; value: string | true }>();
  function find(key) {
    if (elements.get(String(key))?.endsAt <= now()) elements.delete(String(key));
    return elements.get(String(key))?.value;
  }
  return {
    find,
    update(key, timeoutMs = usualMs, value = undefined) {
      const old = find(key);
      if (!old && elements.size >= Number(property('size'))) return false;
      elements.set(String(key), { endsAt: now() + timeoutMs, value: old ?? value ?? true });
      return true;
    },
    delete: (key) => void elements.delete(String(key)),
  };
}
