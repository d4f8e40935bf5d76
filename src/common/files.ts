// A change to a folder survives a power failure only once that folder has been synced, so every change here syncs it.
import { access, lstat, mkdir, open, readFile, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { ignoring } from './errors.ts';

/**
 * Replaces a file. A crash leaves the old content or the new, never a mixture. Only root may read it, unless `mode`
 * says otherwise.
 */
export async function replaceFile(path: string, content: string, mode = 0o600): Promise<void> {
  const temporary = `${path}.new`;
  await makeFolder(dirname(path), 0o700);
  try {
    const file = await open(temporary, 'w', 0o600);
    try {
      await file.writeFile(content);
      await file.chmod(mode);
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
  await syncFolder(dirname(path));
}

/** Gives false if there was no such file. */
export async function removeFile(path: string): Promise<boolean> {
  if (!(await lstat(path).catch(ignoring('ENOENT')))) return false;
  await rm(path, { force: true });
  await syncFolder(dirname(path));
  return true;
}

/** Makes the parents too. Node's recursive mkdir would not sync them, and reports a read-only file system as ENOENT. */
export async function makeFolder(path: string, mode: number): Promise<void> {
  if (await exists(path)) return;
  await makeFolder(dirname(path), mode);
  await mkdir(path, mode).catch(ignoring('EEXIST'));
  await syncFolder(dirname(path));
}

async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r');
  try {
    // Some file systems cannot sync a folder.
    await folder.sync().catch(ignoring('EINVAL'));
  } finally {
    await folder.close();
  }
}

/** Whether this process can reach the path, and use it in that mode. Any error means that it cannot. */
export function exists(path: string, mode?: number): Promise<boolean> {
  return access(path, mode).then(
    () => true,
    () => false,
  );
}

/** For an optional file of the system's. It counts as empty if it is missing, or closed to this process. */
export async function readOrEmpty(path: string): Promise<string> {
  return (await readFile(path, 'utf8').catch(ignoring('ENOENT', 'ENOTDIR', 'EISDIR', 'EACCES', 'EPERM'))) ?? '';
}
