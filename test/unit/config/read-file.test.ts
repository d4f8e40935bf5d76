import { mkdirSync, promises, symlinkSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readConfigFile, readTrustedFile } from '../../../src/config/read-file.ts';
import { scratchFolder } from '../scratch.ts';

/**
 * Makes etc/bob.conf, and link/bob.conf which leads to it. Only root can give a file away, so lstat reports the
 * owners and modes: root's and 0755, but for the one path.
 */
function treeWhere(odd: string, stats: { uid?: number; mode?: number }) {
  const root = scratchFolder();
  for (const folder of ['etc', 'link']) mkdirSync(`${root}/${folder}`);
  writeFileSync(`${root}/etc/bob.conf`, 'text');
  symlinkSync('../etc/bob.conf', `${root}/link/bob.conf`);
  const oddPath = odd.replace('ROOT', root);
  const { lstat } = promises;
  const spy = vi.spyOn(promises, 'lstat').mockImplementation((async (path: string) => {
    const real = await lstat(path);
    const { uid = 0, mode = 0o755 } = path === oddPath ? stats : {};
    return Object.assign(real, { uid, mode: (real.mode & ~0o7777) | mode });
  }) as never);
  syncBuiltinESMExports();
  onTestFinished(() => {
    spy.mockRestore();
    syncBuiltinESMExports();
  });
  return { link: `${root}/link/bob.conf`, oddPath };
}

test.for([
  ['a file of another user', 'ROOT/etc/bob.conf', { uid: 1000 }, 'chown root'],
  ['a file that its group can write', 'ROOT/etc/bob.conf', { mode: 0o620 }, 'chmod go-w'],
  ['a file that anyone can write', 'ROOT/etc/bob.conf', { mode: 0o602 }, 'chmod go-w'],
  ['such a file with the sticky bit', 'ROOT/etc/bob.conf', { mode: 0o1666 }, 'chmod go-w'],
  ['a file in a folder that anyone can write', 'ROOT/etc', { mode: 0o777 }, 'chmod go-w'],
  ["a file in another user's sticky folder", 'ROOT/etc', { uid: 1000, mode: 0o1777 }, 'chown root'],
  ["a link in another user's folder", 'ROOT/link', { uid: 1000 }, 'chown root'],
  ['a file under a / that anyone can write', '/', { mode: 0o777 }, 'chmod go-w'],
] as const)('root does not trust %s', async ([, odd, stats, command]) => {
  const { link, oddPath } = treeWhere(odd, stats);
  expect((await readTrustedFile(link)).problems).toEqual([
    { severity: 'error', line: null, message: expect.stringContaining(`run "${command} ${oddPath}"`) },
  ]);
});

test.for([
  ['a file that anyone can read', 'ROOT/etc/bob.conf', { mode: 0o644 }],
  ['its own file in a sticky folder', 'ROOT/etc', { mode: 0o1777 }],
] as const)('root trusts %s', async ([, odd, stats]) => {
  expect(await readTrustedFile(treeWhere(odd, stats).link)).toEqual({ content: Buffer.from('text'), problems: [] });
});

test('only a regular file of up to 256 KiB is read', async () => {
  const folder = scratchFolder();
  writeFileSync(`${folder}/largest`, Buffer.alloc(256 * 1024));
  writeFileSync(`${folder}/too-large`, Buffer.alloc(256 * 1024 + 1));
  const files = await Promise.all(['largest', 'too-large', '.'].map((name) => readConfigFile(`${folder}/${name}`)));
  expect(files.map(({ content, problems }) => [content.length, ...problems.map(({ message }) => message)])).toEqual([
    [256 * 1024],
    [0, 'the file is larger than 256 KiB'],
    [0, 'this is not a regular file'],
  ]);
});
