import { DOMAIN_FORMAT } from '../common/formats.ts';
import { closest } from '../common/text.ts';
import type { Peer } from '../tailnet/identity.ts';
import { Invalid, listItems, type Parser } from './values.ts';

/** `*`, `tag:name`, `user:login` or a node's name, in lower case. */
export type Selector = string;

export const selector: Parser<Selector> = (text) => {
  const plain = text
    .toLowerCase()
    .replace(/\.$/, '')
    .replace(/^[\w.+-]+@/, 'user:$&');
  const isName = DOMAIN_FORMAT.test(plain) && !/^[\d.]+$/.test(plain);
  return isName || /^(\*|tag:[a-z0-9][\w-]*|user:[\w.+@-]+)$/.test(plain)
    ? plain
    : new Invalid('must list names, tag:NAME, user:LOGIN or *');
};

export const selectorList: Parser<readonly Selector[]> = (text) => {
  const items = listItems(text).map(selector);
  return items.find((item) => item instanceof Invalid) ?? items.filter((item) => typeof item === 'string');
};

export function namesPeer(selectors: readonly Selector[], { name, fullName }: Peer): boolean {
  return selectors.includes(name) || selectors.includes(fullName);
}

/** Whether any of the selectors matches the peer. */
export function selects(selectors: readonly Selector[], peer: Peer): boolean {
  // Another tailnet sets the tags and owner of a node that is shared with us, so only its name can select it.
  if (peer.isForeign) return namesPeer(selectors, peer);
  return namesPeer(selectors, peer) || ['*', ...traitsOf(peer)].some((trait) => selectors.includes(trait));
}

function traitsOf({ tags, user }: Peer): Selector[] {
  // A tagged node belongs to its tags, whoever registered it.
  if (tags.length > 0) return tags.map((tag) => tag.toLowerCase());
  // Headscale's policies spell a user who has no email address with a final @.
  return user.includes('@') ? [`user:${user}`] : [`user:${user}`, `user:${user}@`];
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
