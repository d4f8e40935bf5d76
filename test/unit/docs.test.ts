import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { program } from '../../src/cli/program.ts';
import { EXIT_STATUS } from '../../src/common/errors.ts';
import { DAEMON_DEFAULTS } from '../../src/config/daemon-file.ts';
import { PEER_DEFAULTS } from '../../src/config/peer-keys.ts';
import { messageSchema } from '../../src/protocol/messages.ts';
import { noticeSchema, REASON_CODES } from '../../src/protocol/notices.ts';

const read = (page: string) => readFileSync(`docs/${page}.md`, 'utf8');
const missingFrom = (text: string, words: string[]) => words.filter((word) => !new RegExp(`\`${word}[\` ]`).test(text));
const visible = (command) =>
  command
    .createHelp()
    .visibleCommands(command)
    .filter((child) => child.name() !== 'help');

test.for(visible(program).map((command) => [command.name(), command]))(
  'the manual has %s, and its options',
  ([name, command]) => {
    const section =
      read('commands')
        .split(/^## /m)
        .find((text) => text.split('\n')[0].split(' ').includes(name)) ?? '';
    // The daemon's tunnel options are those of upgrade.
    const options = command.options.filter(
      ({ hidden, long }) => !hidden && !(name === 'daemon' && /iptables|no-/.test(long)),
    );
    const subcommands = visible(command).map((child) => `wirescale ${name} ${child.name()}`);
    expect(
      missingFrom(section, [
        ...(subcommands.length ? subcommands : [`wirescale ${name}`]),
        ...options.map(({ long }) => long),
      ]),
    ).toEqual([]);
  },
);

test('the manual has every setting', () => {
  const [peerFiles, daemonFile] = read('configuration').split('## daemon.ini');
  expect([
    ...missingFrom(peerFiles, Object.keys(PEER_DEFAULTS)),
    ...missingFrom(daemonFile, Object.keys(DAEMON_DEFAULTS)),
  ]).toEqual([]);
});

test('the manual has every error code, with its exit code', () => {
  const rows = [...read('troubleshooting').matchAll(/^\| `([\w-]+)` \| (\d+) /gm)];
  expect(Object.fromEntries(rows.map(([, code, status]) => [code, Number(status)]))).toEqual(EXIT_STATUS);
});

test('the manual has every message of the protocol', () => {
  expect(
    missingFrom(
      read('protocol'),
      messageSchema.def.options.map((option) => option.shape.type.def.values[0]),
    ),
  ).toEqual([]);
});

test('the manual has every notice and every reason code', () => {
  const notices = noticeSchema.def.options.map((option) => option.shape.type.def.values[0]);
  expect([
    ...missingFrom(read('protocol'), notices),
    ...missingFrom(read('troubleshooting'), [...REASON_CODES]),
  ]).toEqual([]);
});

test('every link between pages leads somewhere', () => {
  const anchorsOf = (path: string) =>
    [...readFileSync(path, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const pages = ['README.md', ...readdirSync('docs').map((name) => `docs/${name}`)];
  const broken = pages.flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)]
      .filter(([, file, anchor]) => {
        const target = file ? join(dirname(page), file) : page;
        return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});
