import { readdir, readFile, rename, rm } from 'node:fs/promises';
import * as z from 'zod/mini';
import { createLocks } from './async.ts';
import { failingTo, ignoring, messageOf } from './errors.ts';
import { removeFile, replaceFile } from './files.ts';
import type { Log } from './report.ts';
import { parseJson } from './schemas.ts';

const FORMAT_VERSION = 1;

/** A folder of records, one file each, that outlive the daemon. */
export interface Store<Item> {
  /** A file that cannot be understood is reported and set aside. */
  load(): Promise<Item[]>;
  save(name: string, item: Item): Promise<void>;
  remove(name: string): Promise<void>;
}

export function createStore<Item extends object>(
  folder: string,
  schema: z.ZodMiniType<Item>,
  log: Pick<Log, 'error'>,
): Store<Item> {
  const locks = createLocks();
  const pathOf = (name: string): string => `${folder}/${name}.json`;

  async function read(path: string): Promise<Item[]> {
    // A file that cannot be read just now is not damaged, and setting it aside would lose its tunnel.
    const reading = readFile(path, 'utf8').catch(ignoring('ENOENT', 'EISDIR'));
    const text = (await reading.catch(failingTo(`read ${path}`))) ?? '';
    const version = parseJson(z.object({ version: z.int() }), text)?.version ?? 0;
    const item = version === FORMAT_VERSION ? parseJson(schema, text) : undefined;
    if (item) return [item];
    const fault = version > FORMAT_VERSION ? `was written by a newer wirescale (format ${version})` : 'is damaged';
    const outcome = await rename(path, `${path}.bad`).then(
      () => `it is set aside as ${path}.bad`,
      (error: unknown) => `it is ignored, and cannot be set aside: ${messageOf(error)}`,
    );
    log.error(`${path} ${fault}; ${outcome}`);
    return [];
  }

  return {
    async load() {
      const names = (await readdir(folder).catch(ignoring('ENOENT'))) ?? [];
      // A crash in the middle of a write leaves its temporary file behind.
      for (const temporary of names.filter((name) => name.endsWith('.new')))
        await rm(`${folder}/${temporary}`, { force: true });
      const files = names.filter((name) => name.endsWith('.json'));
      return (await Promise.all(files.map((name) => read(`${folder}/${name}`)))).flat();
    },
    save(name, item) {
      const text = `${JSON.stringify({ version: FORMAT_VERSION, ...item })}\n`;
      return locks.hold(name, () => replaceFile(pathOf(name), text)).catch(failingTo(`write ${pathOf(name)}`));
    },
    remove: async (name) => void (await locks.hold(name, () => removeFile(pathOf(name)))),
  };
}
