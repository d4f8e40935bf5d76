import { readFile, realpath, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { ignoring } from '../common/errors.ts';
import { makeFolder, replaceFile } from '../common/files.ts';
import { CONFIG_LOCK } from '../common/paths.ts';
import { decodeLines } from '../config/decode.ts';
import { waitForLock } from '../host/file-lock.ts';

/**
 * Rewrites a settings file atomically. No other edit runs between the reading and the writing. The file keeps its mode,
 * and a link to it stays a link.
 */
export async function editConfigFile(
  path: string,
  edit: (lines: string[]) => string[] | Promise<string[]>,
  lockPath = CONFIG_LOCK,
): Promise<void> {
  const unlock = await waitForLock(lockPath);
  try {
    const target = (await realpath(path).catch(ignoring('ENOENT'))) ?? path;
    const mode = (await stat(target).catch(ignoring('ENOENT')))?.mode ?? 0o644;
    const content = (await readFile(target).catch(ignoring('ENOENT'))) ?? Buffer.alloc(0);
    const lines = decodeLines(content).map(({ text }) => text);
    const edited = await edit(lines.at(-1) === '' ? lines.slice(0, -1) : lines);
    await makeFolder(dirname(path), 0o755);
    await replaceFile(target, `${edited.join('\n')}\n`, mode);
  } finally {
    unlock();
  }
}
