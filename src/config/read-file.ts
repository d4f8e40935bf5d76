import { constants } from 'node:fs';
import { lstat, open, realpath } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errorAt, type Problem } from './problem.ts';

const MAX_FILE_BYTES = 256 * 1024;

export interface ConfigFile {
  readonly content: Buffer;
  readonly problems: readonly Problem[];
}

/** Reads a whole file. It refuses a pipe or device, which could block the daemon, and a file that is too large. */
export async function readConfigFile(path: string): Promise<ConfigFile> {
  const refuse = (message: string): ConfigFile => ({ content: Buffer.alloc(0), problems: [errorAt(null, message)] });
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const stats = await file.stat();
    if (!stats.isFile()) return refuse('this is not a regular file');
    if (stats.size > MAX_FILE_BYTES) return refuse(`the file is larger than ${MAX_FILE_BYTES / 1024} KiB`);
    return { content: await file.readFile(), problems: [] };
  } finally {
    await file.close();
  }
}

/** Reads a file that root acts on. Nobody else may be able to write it, or to put another in its place. */
export async function readTrustedFile(path: string): Promise<ConfigFile> {
  const file = await readConfigFile(path);
  const fix = await howToSecure(path);
  if (!fix) return file;
  const problem = errorAt(null, `someone other than root can change this file, and root acts on it; run "${fix}"`);
  return { ...file, problems: [...file.problems, problem] };
}

/** The command that would leave root alone able to change or replace the file; undefined if that is so already. */
export async function howToSecure(path: string): Promise<string | undefined> {
  const targets = await Promise.all([realpath(path), realpath(dirname(path))]);
  return (await Promise.all([...new Set(targets.flatMap(withAncestors))].map(fixFor))).find(Boolean);
}

function withAncestors(path: string): string[] {
  return path === '/' ? [path] : [path, ...withAncestors(dirname(path))];
}

async function fixFor(path: string): Promise<string | undefined> {
  const stats = await lstat(path);
  // In a sticky folder others can add names, but cannot replace root's.
  const isSticky = stats.isDirectory() && stats.mode & 0o1000;
  if (stats.uid === 0 && (isSticky || !(stats.mode & 0o022))) return undefined;
  return stats.uid === 0 ? `chmod go-w ${path}` : `chown root ${path}`;
}
