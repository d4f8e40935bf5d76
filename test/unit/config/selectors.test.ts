import { expect, test } from 'vitest';
import { parseDaemonFile } from '../../../src/config/daemon-file.ts';
import { withList } from '../../../src/config/list-line.ts';
import { nearSelector, selects, unmatchedSelectors, withoutSelector } from '../../../src/config/selectors.ts';

const own = { name: 'db', fullName: 'db.lab.example', tags: [], user: 'ann@example.org' };
const NODES = {
  own,
  headscale: { ...own, name: 'pi', fullName: 'pi.lab.example', user: 'ann' },
  tagged: { ...own, tags: ['tag:DB'] },
  shared: { ...own, name: 'db.other.example', fullName: 'db.other.example', isForeign: true, tags: ['tag:db'] },
};

test.for([
  ['', []],
  ['*', ['own', 'headscale', 'tagged']],
  ['DB', ['own', 'tagged']],
  ['db.lab.example.', ['own', 'tagged']],
  ['tag:db', ['tagged']],
  ['user:Ann@example.org', ['own']],
  ['ann@example.org', ['own']],
  ['user:ann', ['headscale']],
  ['user:ann@', ['headscale']],
  ['ann@', ['headscale']],
  ['ann@evil.example', []],
  ['db.other.example', ['shared']],
  ['user:ann@example.org@', []],
  ['pi,  tag:db', ['headscale', 'tagged']],
  ['2pi2', []],
  ['tag:db-backup', []],
  ['ann.b+c@example.org', []],
  ['*, !pi', ['own', 'tagged']],
  ['!pi, *, pi', ['own', 'tagged']],
  ['*, !tag:db', ['own', 'headscale']],
  ['*, !ann@', ['tagged']],
  ['db.other.example, !tag:db', []],
  ['!pi', []],
] as const)('"accept = %s" selects %j', ([line, expected]) => {
  const { accept } = parseDaemonFile(Buffer.from(`accept = ${line}`)).settings;
  expect(accept).toBeDefined();
  expect(Object.keys(NODES).filter((name) => selects(accept, NODES[name]))).toEqual(expected);
});

test('an address or a stray word is no selector', () => {
  for (const line of ['100.64.0.1', 'group:x', 'tag:', 'db, x*', '*x', 'tag:a/b', 'user:', '/ann@', '!*', '!!db', '!'])
    expect(parseDaemonFile(Buffer.from(`accept = ${line}`)).problems).toMatchObject([
      { message: expect.stringContaining('must list names') },
    ]);
});

test('editing the list merges its lines and keeps every comment', () => {
  expect(
    withList(['# accept = old', 'Accept = a # one', 'suffix = on', 'accept = b ; two'], 'accept', ['a', 'b', 'c']),
  ).toEqual(['# accept = old', 'accept = a, b, c # one', 'suffix = on', '; two']);
});

test.for([
  ['pii', 'pi'],
  ['tag:dv', 'tag:db'],
  ['user:ann@exmaple.org', 'user:ann@example.org'],
  ['ann', 'user:ann'],
  ['tag:pi', 'pi'],
  ['db.other.exmaple', 'db.other.example'],
  ['dv', 'db'],
  ['something-else', undefined],
])('the selector near %s is %s', ([wrong, near]) => {
  expect(nearSelector(wrong, Object.values(NODES))).toBe(near);
});

test("a shared-in node's tags are never suggested", () => {
  expect(nearSelector('tag:dv', [NODES.shared])).toBeUndefined();
});

test.for([
  ['db', 'db', ''],
  ['*', 'pi', '*, !pi'],
  ['*, pi', 'pi', '*, !pi'],
  ['*, !pi', 'pi', '*, !pi'],
  ['user:ann', 'pi', 'user:ann, !pi'],
  ['tag:db', 'pi', 'tag:db'],
  ['*', 'absent', '*, !absent'],
  ['*', 'tag:db', '*, !tag:db'],
  ['tag:db, db', 'tag:db', 'db'],
  ['*, db', '*', 'db'],
])('"%s" without %s is "%s"', ([list, removed, left]) => {
  expect(withoutSelector(list.split(', '), removed, Object.values(NODES)).join(', ')).toBe(left);
});

test('a selector that matches nobody is named, with what was likely meant', () => {
  const lists = { accept: ['*', 'pi', '!pii'], auto: ['tag:dv', 'nothing-alike'], 'on-demand': ['true', 'off'] };
  const messages = unmatchedSelectors(lists, Object.values(NODES));
  expect(messages.map((message) => message.replace(' matches no node that this host can see.', ''))).toEqual([
    '"!pii" in "accept" Did you mean pi?',
    '"tag:dv" in "auto" Did you mean tag:db?',
    '"nothing-alike" in "auto"',
    '"true" in "on-demand" For every peer, write *.',
    '"off" in "on-demand" For no peer, remove the line.',
  ]);
});
