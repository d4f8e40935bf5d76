import { chmod, mkdir, readFile, realpath, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { ignoring } from '../common/errors.ts';
import { writePrivateFile } from '../common/files.ts';
import { decodeLines } from './decode.ts';

/** Rewrites a settings file atomically, line by line. It keeps its mode, and a link to it stays a link. */
export async function editConfigFile(path: string, edit: (lines: string[]) => string[]): Promise<void> {
  await mkdir(dirname(path), { recursive: true, mode: 0o755 });
  const target = (await realpath(path).catch(ignoring('ENOENT'))) ?? path;
  const mode = (await stat(target).catch(ignoring('ENOENT')))?.mode ?? 0o644;
  const lines = decodeLines((await readFile(target).catch(ignoring('ENOENT'))) ?? Buffer.alloc(0)).map(
    ({ text }) => text,
  );
  await writePrivateFile(target, `${edit(lines.at(-1) === '' ? lines.slice(0, -1) : lines).join('\n')}\n`);
  await chmod(target, mode);
}
