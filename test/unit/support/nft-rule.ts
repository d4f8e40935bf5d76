// Compiles the text of one nftables rule into steps. It knows only the syntax that we write, and throws on any other.
import { isIP } from 'node:net';
import { addressValue, FIELDS, type Host, NUMBERS, type Packet, rawField, type Value, WORDS } from './nft-fields.ts';

export interface KernelSet {
  /** The element's value in a map, true in a set, and undefined if there is no such element. */
  find(key: Value[]): string | true | undefined;
  /** False if the set is full. */
  update(key: Value[], timeoutMs?: number, value?: string): boolean;
  delete(key: Value[]): void;
}

export interface Context extends Host {
  set(name: string): KernelSet;
}

export type Verdict =
  | { kind: 'accept' | 'drop' | 'reject' | 'reset' | 'return' }
  | { kind: 'jump' | 'goto'; chain: string }
  | { kind: 'forward'; linkIndex: number };

/** True to go on with the rule, and false to go on with the next one. */
type Step = (packet: Packet, context: Context) => boolean | Verdict;
type Key = (packet: Packet, context: Context) => Value[] | undefined;
export type Rule = (packet: Packet, context: Context) => Verdict | undefined;

const ADDRESS_FIELD = { 'ip saddr': 'from', 'ip daddr': 'to', 'ip6 saddr': 'from', 'ip6 daddr': 'to' };

export function toMs(duration: string): number {
  const [, count, unit] = /^(\d+)([sm])$/.exec(duration) ?? fail(`the duration ${duration}`);
  return Number(count) * (unit === 's' ? 1000 : 60_000);
}

function fail(what: string): never {
  throw new Error(`The nftables interpreter does not know ${what}`);
}

/** The first and last value that a literal stands for. */
function rangeOf(word: string): [Value, Value] {
  const [address, length] = word.split('/');
  if (isIP(address)) {
    const hostBits = length === undefined ? 0 : (isIP(address) === 4 ? 32 : 128) - Number(length);
    const hostMask = (1n << BigInt(hostBits)) - 1n;
    return [addressValue(address) & ~hostMask, addressValue(address) | hostMask];
  }
  const [first, last] = /^\d+-\d+$/.test(word) ? word.split('-').map(BigInt) : [];
  if (first < last) return [first, last];
  if (/^(\d+|0x[\da-f]+)$/.test(word) || word in NUMBERS)
    return [BigInt(NUMBERS[word] ?? word), BigInt(NUMBERS[word] ?? word)];
  const text = WORDS.has(word) ? word : (/^"(.*)"$/.exec(word)?.[1] ?? fail(`the value "${word}"`));
  return [text, text];
}

/** A test for an element such as `10.0.0.0/8` or `68 . 67`. */
export function compileElement(element: string): (key: Value[]) => boolean {
  const ranges = element.split(' . ').map(rangeOf);
  return (key) => {
    if (key.length !== ranges.length) fail(`how to compare ${key.length} fields with ${element}`);
    return ranges.every(([first, last], i) => typeof key[i] === typeof first && key[i] >= first && key[i] <= last);
  };
}

export function compileRule(text: string): Rule {
  const words = text.replace(/ comment "[^"]{1,128}"$/, '').match(/"[^"]*"|@th,\d+,\d+|[{}(),]|[^\s{}(),]+/g) ?? [];
  const next = (): string => words.shift() ?? fail(`the end of: ${text}`);
  function take(phrase: string): boolean {
    const expected = phrase.split(' ');
    return expected.every((word, i) => words[i] === word) && words.splice(0, expected.length).length > 0;
  }
  const need = (phrase: string) => take(phrase) || fail(`"${words[0]}" in: ${text}`);
  const setName = () => /^@(.+)/.exec(next())?.[1] ?? fail(`the set in: ${text}`);
  function separated<T>(separator: string, item: () => T): T[] {
    const items = [item()];
    while (take(separator)) items.push(item());
    return items;
  }

  function number(): bigint {
    if (!take('(')) return BigInt(rangeOf(next())[0]);
    const flags = separated('|', number);
    need(')');
    return flags.reduce((sum, flag) => sum | flag);
  }

  function expression(): (packet: Packet, context: Context) => Value | undefined {
    const raw = /^@th,(\d+),(\d+)$/.exec(words[0]);
    const read = raw && next() ? rawField(Number(raw[1]), Number(raw[2])) : FIELDS[Object.keys(FIELDS).find(take)];
    if (!read) fail(`"${words.join(' ')}" in: ${text}`);
    const mask = take('&') ? number() : -1n;
    const bits = take('|') ? number() : 0n;
    return (packet, context) => {
      const value = read(packet, context);
      return value === undefined || typeof value === 'string' ? value : (BigInt(value) & mask) | bits;
    };
  }

  function key(): Key {
    const parts = separated('.', expression);
    return (packet, context) => {
      const values = parts.map((part) => part(packet, context));
      return values.includes(undefined) ? undefined : values;
    };
  }

  function membership(): (values: Value[], context: Context) => boolean {
    if (words[0]?.startsWith('@')) {
      const name = setName();
      return (values, context) => context.set(name).find(values) !== undefined;
    }
    const element = () => compileElement(separated('.', next).join(' . '));
    const isList = take('{');
    const elements = isList ? separated(',', element) : [element()];
    if (isList) need('}');
    return (values) => elements.some((matches) => matches(values));
  }

  function match(): Step {
    const read = key();
    const withKey =
      (judge: (values: Value[], context: Context) => boolean | Verdict): Step =>
      (packet, context) => {
        const values = read(packet, context);
        return values !== undefined && judge(values, context);
      };
    if (take('vmap')) {
      const name = setName();
      return withKey((values, context) => {
        const verdict = context.set(name).find(values);
        return (
          typeof verdict === 'string' && { kind: 'goto', chain: /^goto (\S+)$/.exec(verdict)?.[1] ?? fail(verdict) }
        );
      });
    }
    if (take('>')) {
      const limit = number();
      return withKey(([value]) => BigInt(value) > limit);
    }
    const operator = ['==', '!=', '>=', '<'].find(take);
    if (operator === '>=' || operator === '<') {
      const limit = number();
      return withKey(([value]) => BigInt(value) >= limit === (operator === '>='));
    }
    const isMember = membership();
    return withKey((values, context) => isMember(values, context) !== (operator === '!='));
  }

  function setUpdate(verb: string): Step {
    const name = setName();
    need('{');
    const read = key();
    const timeoutMs = take('timeout') ? toMs(next()) : undefined;
    const valueField = take(':') && (ADDRESS_FIELD[`${next()} ${next()}`] ?? fail(`the value in: ${text}`));
    take('counter');
    need('}');
    return (packet, context) => {
      const values = read(packet, context);
      if (!values) return false;
      if (verb === 'update')
        return context.set(name).update(values, timeoutMs, valueField ? packet[valueField] : undefined);
      context.set(name).delete(values);
      return true;
    };
  }

  function newSource(): Step {
    const read = isIP(words[0]) ? undefined : key();
    const source = read ? need('map') && setName() : next();
    return (packet, context) => {
      const values = read?.(packet, context);
      const from = read ? values && context.set(source).find(values) : source;
      return typeof from === 'string' && Boolean(Object.assign(packet, { from }));
    };
  }

  const assign =
    (changes: Partial<Packet>, result: true | Verdict): Step =>
    (packet) =>
      Object.assign(packet, changes) && result;
  const always = (verdict: Verdict) => assign({}, verdict);

  function step(): Step {
    const plain = (['accept', 'drop', 'return'] as const).find(take);
    if (plain) return always({ kind: plain });
    const call = (['jump', 'goto'] as const).find(take);
    if (call) return always({ kind: call, chain: next() });
    const verb = ['update', 'delete'].find(take);
    if (verb) return setUpdate(verb);
    if (take('reject with tcp reset')) return always({ kind: 'reset' });
    if (take('reject with icmpx type admin-prohibited')) return always({ kind: 'reject' });
    if (take('fwd to numgen inc mod 1 offset')) return always({ kind: 'forward', linkIndex: Number(next()) });
    if (take('masquerade')) return assign({ isMasqueraded: true }, { kind: 'accept' });
    if (take('dnat ip to') || take('dnat ip6 to')) return assign({ to: next(), isDnat: true }, { kind: 'accept' });
    if (take('tcp option maxseg size set rt mtu')) return assign({ isMssClamped: true }, true);
    if (take('tcp option maxseg size set')) return assign({ mss: Number(next()) }, true);
    if (take('tcp flags syn'))
      return (packet, host) => (Number(FIELDS['tcp flags'](packet, host) ?? 0) & NUMBERS.syn) > 0;
    for (const field of ['ip saddr', 'ip6 saddr']) {
      if (!take(`${field} set`)) continue;
      const rewrite = newSource();
      return (packet, context) => FIELDS[field](packet, context) !== undefined && rewrite(packet, context);
    }
    if (!take('meta mark set')) return match();
    if (words[0] !== 'meta') return assign({ mark: Number(number()) }, true);
    const read = expression();
    return (packet, context) => Boolean(Object.assign(packet, { mark: Number(read(packet, context)) }));
  }

  const steps = [step()];
  while (words.length > 0) steps.push(step());
  return (packet, context) => {
    for (const each of steps) {
      const result = each(packet, context);
      if (result !== true) return result || undefined;
    }
  };
}
