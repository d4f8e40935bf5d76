import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { interfaceNameFor } from '../../../src/config/interface-name.ts';
import { parsePeerFile } from '../../../src/config/peer-file.ts';

const KEY = 'o2dQZCRg8W4ICFLEfWVV1fEKwCW8ltSGoz8BDxU/CHg=';
const SMALLEST = '[Interface]\nAddress = 192.168.3.1\n\n[Peer]\nAllowedIPs = 192.168.3.0/24, fd00::/64\n';

const parse = (file: string | Buffer, suffix = 0) =>
  parsePeerFile(Buffer.from(file), { suffix, tableNames: new Map([['vpn', 200]]) });
const adding = (section: string, lines: string) => parse(`${SMALLEST}[${section}]\n${lines}\n`);
const addingToPeer = (lines: string) => parse(`${SMALLEST}${lines}\n`);

test('every key is read with its meaning', () => {
  const file = `
    [interface]
    ADDRESS = 10.0.%s.1/24, FD00:0::1
    PrivateKey = ${KEY}
    ListenPort = 51820
    DNS = 10.0.0.53, corp.example
    Table = vpn
    MTU = 1380
    FwMark = 0x10
    PreUp = a; b # kept
    PreUp = c
    PostUp = echo %i %s
    PreDown = x=1
    PostDown = d
    [Peer]
    PublicKey = ${KEY}  # a comment
    PresharedKey = ${KEY}
    AllowedIPs = 10.0.%s.7/24
    AllowedIPs = fd00::2
    Endpoint = [2001:db8::1]:7
    PersistentKeepalive = off
    [Wirescale]
    interface = wg%s
    suffix = Yes
    recover-tries = -1
    recreate-tries = 2`;
  expect(parse(file, 4)).toEqual({
    problems: [],
    settings: {
      Address: ['10.0.4.1/24', 'fd00::1/128'],
      PrivateKey: KEY,
      ListenPort: 51820,
      DNS: ['10.0.0.53', 'corp.example'],
      Table: 200,
      MTU: 1380,
      FwMark: 16,
      PreUp: ['a; b # kept', 'c'],
      PostUp: ['echo %i 4'],
      PreDown: ['x=1'],
      PostDown: ['d'],
      PublicKey: KEY,
      PresharedKey: KEY,
      AllowedIPs: ['10.0.4.0/24', 'fd00::2/128'],
      Endpoint: '[2001:db8::1]:7',
      PersistentKeepalive: 0,
      interface: 'wg4',
      suffix: true,
      'recover-tries': -1,
      'recreate-tries': 2,
    },
  });
});

describe('a file reads like the clean one', () => {
  test.for(
    Object.entries({
      'with a BOM': `\ufeff${SMALLEST}`,
      'with CRLF': SMALLEST.replaceAll('\n', '\r\n'),
      'with CR alone': SMALLEST.replaceAll('\n', '\r'),
      'in UTF-16LE': Buffer.from(`\ufeff${SMALLEST}`, 'utf16le'),
      'in UTF-16LE without a BOM': Buffer.from(SMALLEST, 'utf16le'),
      'in UTF-16BE': Buffer.from(`\ufeff${SMALLEST}`, 'utf16le').swap16(),
      'with a Latin-1 comment': Buffer.from(`# Büro\n${SMALLEST}`, 'latin1'),
      'with tabs': SMALLEST.replaceAll(' ', '\t'),
      'with no-break spaces': SMALLEST.replaceAll(' ', '\u00a0'),
      'with Latin-1 no-break spaces': Buffer.from(SMALLEST.replaceAll(' ', '\u00a0'), 'latin1'),
      'with each value in quotes': SMALLEST.replace(/= (.*)/g, '= "$1"'),
      'with each item in quotes': SMALLEST.replace(/[\df][\w.:/]{8,}/g, "'$&'"),
      "with a word processor's quotes": SMALLEST.replace(/= (.*)/g, '= “$1”'),
      'with an empty list and an empty hook': SMALLEST.replace('\n\n', '\nAddress =\nDNS =\nPostUp =\n'),
      'with a trailing comma': SMALLEST.replace('/64', '/64,'),
      'with a list split after a comma': SMALLEST.replace(', ', ',\n  '),
      'with a list split by a backslash': SMALLEST.replace(', ', ' \\\n'),
      'with a list of one item a line': SMALLEST.replace('IPs = ', 'IPs =\n').replace(', ', '\n'),
    }),
  )('%s', ([, file]) => {
    expect(parse(file)).toEqual({
      problems: [],
      settings: { Address: ['192.168.3.1/32'], AllowedIPs: ['192.168.3.0/24', 'fd00::/64'] },
    });
  });
});

test.for([
  ['MTU = 1380\nMTU =\nTable = off\nTable = # none', { MTU: null, Table: 'auto' }],
  ['MTU = ""', { MTU: null }],
  [`MTU = "1380" # note\nTable = 'off'\nPrivateKey = "${KEY}"`, { MTU: 1380, Table: 'off', PrivateKey: KEY }],
  ['DNS = 10.0.0.1, ~corp.example., ~.', { DNS: ['10.0.0.1', '~corp.example', '~.'] }],
  ['PostUp = "/opt/my hook" "%i"', { PostUp: ['"/opt/my hook" "%i"'] }],
] as const)('%j is read', ([lines, settings]) => {
  expect(adding('Interface', lines)).toMatchObject({ settings, problems: [] });
});

describe('a wrong line gets its number and cause', () => {
  test.for([
    ['Interface', 'Adress = 10.0.0.1', 'unknown key "Adress"; did you mean "Address"?'],
    ['Wirescale', 'recover_tries = 1', 'did you mean "recover-tries"?'],
    ['Interface', 'AllowedIPs = 10.0.0.0/8', 'AllowedIPs belongs under [Peer]'],
    ['Interface', 'Address = 10.0.0.1, 10.0.0.256', 'item 2 of Address is not an IP address'],
    ['Interface', 'Address = 010.0.0.1', 'Address is not an IP address'],
    ['Interface', 'Address = 100.100.0.1', 'belongs to Tailscale'],
    ['Interface', 'MTU = 1000', 'at least 1280 to carry IPv6'],
    ['Interface', 'Table = 52', "Tailscale's table"],
    ['Interface', `PrivateKey = privkey:${'0f'.repeat(32)}`, 'holds a Tailscale key'],
    ['Interface', 'PrivateKey = tskey-auth-abc', 'holds a Tailscale key'],
    ['Interface', 'PrivateKey =', 'PrivateKey has no value'],
    ['Interface', 'DNS = 10.0.0.1, ~', 'item 2 of DNS is neither'],
    ['Wirescale', 'suffix = maybe', 'must be true or false'],
    ['Wirescale', 'interface = sixteen-letters-', 'must be 1 to 15'],
  ])('[%s] %s', ([section, line, cause]) => {
    expect(adding(section, line).problems).toEqual([
      { severity: 'error', line: 7, message: expect.stringContaining(cause) },
    ]);
  });

  test('a second peer', () => {
    expect(addingToPeer('[Peer]').problems).toMatchObject([{ line: 6, message: expect.stringContaining('second') }]);
  });

  test('an empty file lacks both required keys', () => {
    expect(parse('').problems.map(({ message }) => message.split(',')[0])).toEqual([
      '[Interface] needs an Address',
      '[Peer] needs AllowedIPs',
    ]);
  });
});

test.for([KEY, `PrivateKey ${KEY}`, `PublicKey = ${KEY}x`, `Endpoint = ${KEY}`, `AllowedIPs = ${KEY}`, `[${KEY}]`])(
  'no problem quotes a secret: %s',
  (line) => {
    const { problems } = addingToPeer(line);
    expect(problems).not.toEqual([]);
    expect(JSON.stringify(problems)).not.toContain(KEY.slice(0, 8));
  },
);

test('any name gives a valid interface, unlike that of another name', () => {
  const name = fc.string({ minLength: 1, maxLength: 70 });
  fc.assert(
    fc.property(name, name, fc.option(fc.nat(9999), { nil: undefined }), (one, other, suffix) => {
      expect(interfaceNameFor(one, suffix)).toMatch(/^[\w=+.][\w=+.-]{0,14}$/);
      if (one !== other) expect(interfaceNameFor(one, suffix)).not.toBe(interfaceNameFor(other, suffix));
    }),
    { seed: 1 },
  );
});

test('a shortened name never changes between releases', () => {
  expect(interfaceNameFor('database-frankfurt-01')).toBe('database-74dfa');
});

describe('%s in a hook', () => {
  const hook = (command: string) => adding('Interface', `PostUp = ${command}`);

  test('is kept if it is written %%s', () => {
    expect(hook('date +%%s >/run/up%s')).toMatchObject({ settings: { PostUp: ['date +%s >/run/up0'] }, problems: [] });
  });

  test.for([
    'date +%s',
    'x=$(date -u "+%F %s")',
    "date +'%s.%N'",
    "printf '%s\\n' %i",
    'stat -c %s /x',
    `awk '{ printf("%s", $1) }'`,
  ])('gets a warning in: %s', (command) => {
    expect(hook(command).problems).toEqual([{ severity: 'warning', line: 7, message: expect.stringContaining('%%s') }]);
  });

  test.for([
    'ip route add 10.%s.0.0/16 dev %i',
    'date >/run/up%s',
    'printf up >/run/up%s',
    'update +%s',
    'date +%F; echo %s',
  ])('gets none in: %s', (command) => {
    expect(hook(command).problems).toEqual([]);
  });
});
