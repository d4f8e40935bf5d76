import { DOMAIN_FORMAT } from '../common/formats.ts';
import { closest } from '../common/text.ts';
import type { Peer } from '../tailnet/identity.ts';
import { boolean, Invalid, listItems, type Parser } from './values.ts';

/** `*`, `tag:name`, `user:login` or a node's name, in lower case. After `!`, it excludes. */
export type Selector = string;

/** The settings that list selectors. */
export const SELECTOR_KEYS = ['accept', 'auto', 'on-demand'] as const;
export type SelectorKey = (typeof SELECTOR_KEYS)[number];
export type SelectorLists = Readonly<Record<SelectorKey, readonly Selector[]>>;

export const selector: Parser<Selector> = (text) => {
  const sign = text.startsWith('!') ? '!' : '';
  const plain = text
    .slice(sign.length)
    .toLowerCase()
    .replace(/\.$/, '')
    .replace(/^[\w.+-]+@/, 'user:$&');
  const isName = DOMAIN_FORMAT.test(plain) && !/^[\d.]+$/.test(plain);
  return isName || /^(tag:[a-z0-9][\w-]*|user:[\w.+@-]+)$/.test(plain) || text === '*'
    ? sign + plain
    : new Invalid('must list names, tag:NAME, user:LOGIN or *; a ! in front of one of the first three excludes it');
};

export const selectorList: Parser<readonly Selector[]> = (text) => {
  const items = listItems(text).map(selector);
  return items.find((item) => item instanceof Invalid) ?? items.filter((item) => typeof item === 'string');
};

export function namesPeer(selectors: readonly Selector[], { name, fullName }: Peer): boolean {
  return selectors.includes(name) || selectors.includes(fullName);
}

/** Whether a selector matches the peer, and none excludes it. The order does not count. */
export function selects(selectors: readonly Selector[], peer: Peer): boolean {
  const isListed = (sign: string, traits: readonly Selector[]): boolean =>
    [peer.name, peer.fullName, ...traits].some((each) => selectors.includes(sign + each));
  // Another tailnet sets the tags and owner of a node that is shared with us, so only its name can select it.
  const traits = peer.isForeign ? [] : ['*', ...traitsOf(peer, peer.hasUniqueUser)];
  return isListed('', traits) && !isListed('!', traitsOf(peer, true));
}

/**
 * Headscale's policies spell a user's name with a final @. Once the user has an email address, tailscaled shows only that,
 * so its part up to the @ has to stand for the name.
 */
function traitsOf({ tags, user }: Peer, mayShorten = false): Selector[] {
  // A tagged node belongs to its tags, whoever registered it.
  if (tags.length > 0) return tags.map((tag) => tag.toLowerCase());
  const [name] = user.split('@');
  return name === user || mayShorten ? [`user:${user}`, `user:${name}@`] : [`user:${user}`];
}

/** Whether any list has such a name, which only the list of all users can resolve. */
export function hasShortUsers(lists: SelectorLists): boolean {
  return SELECTOR_KEYS.some((key) => lists[key].some((each) => /^user:.*@$/.test(each)));
}

/** The list without that selector's effect. One that a wider selector would still cover becomes an exclusion. */
export function withoutSelector(list: readonly Selector[], removed: Selector, peers: readonly Peer[] = []): Selector[] {
  const left = list.filter((each) => each !== removed);
  const named = peers.find((peer) => namesPeer([removed], peer));
  const isCovered = named ? selects(left, named) : left.includes('*') && !left.includes(`!${removed}`);
  return isCovered ? [...left, `!${removed}`] : left;
}

/** Undefined if the selector matches one of the nodes. Otherwise it is what was probably meant, as a sentence, or empty. */
function adviceIfUnmatched(written: Selector, nodes: readonly Peer[]): string | undefined {
  const plain = written.replace(/^!/, '');
  if (plain === '*' || nodes.some((node) => selects([plain], node))) return undefined;
  const asSwitch = boolean(plain);
  if (typeof asSwitch === 'boolean') return asSwitch ? 'For every peer, write *.' : 'For no peer, remove the line.';
  const near = nearSelector(plain, nodes);
  return near ? `Did you mean ${near}?` : '';
}

/** A selector that matches nobody is no error, since its node may join later. `nodes` includes this host, for a shared file. */
export function unmatchedSelectors(lists: Partial<SelectorLists>, nodes: readonly Peer[]): string[] {
  return SELECTOR_KEYS.flatMap((key) =>
    (lists[key] ?? []).flatMap((each) => {
      const advice = adviceIfUnmatched(each, nodes);
      return advice === undefined
        ? []
        : `"${each}" in "${key}" matches no node that this host can see. ${advice}`.trim();
    }),
  );
}

/** The selector that was most likely meant by one that matches none of the peers. */
export function nearSelector(wrong: Selector, peers: readonly Peer[]): Selector | undefined {
  const kindOf = (each: Selector): string => /^\w+:/.exec(each)?.[0] ?? '';
  const bare = (each: Selector): string => each.slice(kindOf(each).length);
  const choices = peers.flatMap((peer) => [peer.name, ...(peer.isForeign ? [] : traitsOf(peer))]);
  // The right word may lack its prefix, or have the wrong one.
  const word = closest(bare(wrong), choices.map(bare));
  const spellings = choices.filter((each) => bare(each) === word);
  return spellings.find((each) => kindOf(each) === kindOf(wrong)) ?? spellings[0];
}
