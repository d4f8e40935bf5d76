import { readdir } from 'node:fs/promises';
import { ignoring } from '../common/errors.ts';
import { readOrEmpty } from '../common/files.ts';
import { TABLE } from '../routing/numbers.ts';

/** Later folders override earlier ones, as they do for `ip route`. */
const FOLDERS = ['/usr/lib/iproute2', '/usr/share/iproute2', '/etc/iproute2'];

export async function readTableNames(): Promise<Map<string, number>> {
  const names = new Map(Object.entries({ default: 253, main: TABLE.main, local: TABLE.local }));
  for (const text of (await Promise.all(FOLDERS.map(readFolder))).flat()) {
    for (const [, id, name] of text.matchAll(/^[ \t]*(\d+|0x[\da-f]+)[ \t]+([^\s#]+)/gim)) {
      if (name) names.set(name, Number(id));
    }
  }
  return names;
}

async function readFolder(folder: string): Promise<string[]> {
  const extras = (await readdir(`${folder}/rt_tables.d`).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES'))) ?? [];
  const files = ['rt_tables', ...extras.filter((name) => name.endsWith('.conf')).map((name) => `rt_tables.d/${name}`)];
  return Promise.all(files.map((file) => readOrEmpty(`${folder}/${file}`)));
}
