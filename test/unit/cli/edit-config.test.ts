import { lstatSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { editConfigFile } from '../../../src/cli/edit-config.ts';
import { scratchFolder } from '../scratch.ts';

function editorIn(folder: string) {
  return (edit: (lines: string[]) => string[]) => editConfigFile(`${folder}/daemon.ini`, edit, `${folder}/lock`);
}

test('concurrent edits of daemon.ini all take effect', async () => {
  const folder = scratchFolder();
  const names = ['alice', 'bob', 'carol', 'dave'];
  await Promise.all(names.map((name) => editorIn(folder)((lines) => [...lines, name])));
  expect(readFileSync(`${folder}/daemon.ini`, 'utf8').trim().split('\n').sort()).toEqual(names);
});

test('an edit that fails releases the lock, and the next keeps the link and the mode', async () => {
  const folder = scratchFolder();
  writeFileSync(`${folder}/real.ini`, 'one\n', { mode: 0o400 });
  symlinkSync('real.ini', `${folder}/daemon.ini`);
  await expect(editorIn(folder)(() => expect.fail('bad file'))).rejects.toThrow('bad file');
  await editorIn(folder)((lines) => [...lines, 'two']);
  expect(readFileSync(`${folder}/real.ini`, 'utf8')).toBe('one\ntwo\n');
  expect(statSync(`${folder}/real.ini`).mode & 0o777).toBe(0o400);
  expect(lstatSync(`${folder}/daemon.ini`).isSymbolicLink()).toBe(true);
});
