import { expect, test } from 'vitest';
import { misspeltVariables, parseDaemonFile, parseEnvironment } from '../../../src/config/daemon-file.ts';
import { resolve } from '../../../src/config/precedence.ts';

const parse = (text: string) => parseDaemonFile(Buffer.from(text));

test('settings are read whatever their case, spacing and comments', () => {
  expect(parse('\ufeff; note\r\nSuffix=on\r\n\thook-timeout = 5 # short\r\ntailscale-socket = "/run/a b"\r\n')).toEqual(
    {
      problems: [],
      settings: { suffix: true, 'hook-timeout': 5, 'tailscale-socket': '/run/a b' },
    },
  );
});

test('quotes around a value or an item mean nothing, in the file or in a variable', () => {
  const settings = { 'hook-timeout': 5, accept: ['bob', 'tag:x'], auto: ['bob', 'eve'], suffix: true };
  const file = `hook-timeout = "5" # short\naccept = "bob", "tag:x"\nauto = 'bob, eve' ; both\nsuffix = “on”`;
  expect(parse(file)).toEqual({ settings, problems: [] });
  expect(parseEnvironment({ WIRESCALE_HOOK_TIMEOUT: '"5"', WIRESCALE_PORTS: '""' })).toEqual({ 'hook-timeout': 5 });
});

test('the lines of uplinks add up, and keep their order', () => {
  const { settings } = parse('uplinks = eth0.100, wlan*\nuplinks = ppp+ !wwan0');
  expect(settings).toEqual({ uplinks: ['eth0.100', 'wlan*', 'ppp*', '!wwan0'] });
});

test.for([
  ['uplinks = eth0, ! wwan0', 'has "!"'],
  ['uplinks = -wwan0', 'such as eth0, wlan* or !wwan0'],
  ['uplinks = eth0@if5', 'has "eth0@if5"'],
  ['sufix = true', 'did you mean "suffix"?'],
  ['hook-timeout = 0', 'from 1 to 240'],
  ['[daemon]', 'no sections'],
  ['suffix', 'expected "key = value"'],
  ['__proto__ = 1', 'unknown key'],
])('%s is an error', ([line, cause]) => {
  expect(parse(`\n${line}`).problems).toEqual([
    { severity: 'error', line: 2, message: expect.stringContaining(cause) },
  ]);
});

test('a later layer wins only in what it sets, and false is a setting', () => {
  expect(
    resolve(
      { a: true, b: 1, c: 1 },
      { source: 'file', values: { a: true, b: 2 } },
      { source: 'command line', values: { a: false, b: undefined } },
    ),
  ).toEqual({ values: { a: false, b: 2, c: 1 }, sources: { a: 'command line', b: 'file', c: 'default' } });
});

test('variables are read as the lines of the file are, and an empty one is not set', () => {
  const environment = { WIRESCALE_ON_DEMAND: 'bob, tag:server', WIRESCALE_HARD_NAT: ' false', WIRESCALE_ACCEPT: '' };
  expect(parseEnvironment(environment)).toEqual(parse('on-demand = bob, tag:server\nhard-nat = false').settings);
  expect(() => parseEnvironment({ WIRESCALE_HOOK_TIMEOUT: 'secret' })).toThrow(/^WIRESCALE_HOOK_TIMEOUT (?!.*secret)/);
});

test("a misspelt variable is pointed out, and other programs' are not", () => {
  const names = ['WIRESCALE_ACEPT', 'WIRESCALE_ACCEPT', 'WIRESCALE_SERVICE_HOST', 'ACEPT'];
  expect(misspeltVariables(Object.fromEntries(names.map((name) => [name, '1'])))).toEqual([
    'WIRESCALE_ACEPT is no setting; did you mean WIRESCALE_ACCEPT?',
  ]);
});
