import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod/mini';
import { ignoring, WirescaleError } from '../common/errors.ts';
import { removeFile, replaceFile } from '../common/files.ts';
import { parseJson } from '../common/schemas.ts';
import type { Peer } from './identity.ts';
import { type Scope, splitId } from './node-id.ts';

/**
 * Ties a name to the node that first got a tunnel under it, in each tailnet apart. A pin is a file that is read at each
 * use, so root can remove one whether or not the daemon runs.
 */
export interface Pins {
  verify(peer: Peer): Promise<void>;
  /** Pins the name if it is free. A pin's protocol can change from 'legacy' to 'own', but never back. */
  pin(peer: Peer, protocol: Protocol): Promise<void>;
  hasSpokenOwnProtocol(peer: Peer): Promise<boolean>;
  /** False if there was no such pin. */
  forget(scope: Scope, name: string): Promise<boolean>;
  /** The node IDs, by name. */
  list(scope: Scope): Promise<Map<string, string>>;
}

type Protocol = 'own' | 'legacy';

const FORMAT_VERSION = 1;
const pinSchema = z.object({ nodeId: z.string(), protocol: z.catch(z.enum(['own', 'legacy']), 'own') });

/** Where the pins are kept. A file or folder that is missing is no error. */
export interface PinFiles {
  read(path: string): Promise<string | undefined>;
  write(path: string, text: string): Promise<void>;
  remove(path: string): Promise<boolean>;
  list(folder: string): Promise<string[] | undefined>;
}

const ON_DISK: PinFiles = {
  read: (path) => readFile(path, 'utf8').catch(ignoring('ENOENT')),
  write: replaceFile,
  remove: removeFile,
  list: (folder) => readdir(folder).catch(ignoring('ENOENT')),
};

export function createPins(folder: string, files = ON_DISK): Pins {
  const pathOf = (scope: Scope, name: string): string => join(folder, scope, `${name}.json`);
  const fileOf = ({ id, name }: Peer): string => pathOf(splitId(id).scope, name);

  async function readPin(path: string): Promise<z.infer<typeof pinSchema> | undefined> {
    const text = await files.read(path);
    // A damaged pin matches no node.
    return text === undefined ? undefined : (parseJson(pinSchema, text) ?? { nodeId: '', protocol: 'own' });
  }

  return {
    async verify(peer) {
      const pin = await readPin(fileOf(peer));
      if (!pin || pin.nodeId === peer.id) return;
      throw new WirescaleError('identity-changed', `${peer.name} is not the node that had this name before.`, {
        hint: `If it was reinstalled or replaced on purpose, run "sudo wirescale forget ${peer.name}".`,
      });
    },
    async pin(peer, protocol) {
      const pin = await readPin(fileOf(peer));
      if (pin && (pin.protocol === 'own' || protocol === 'legacy')) return;
      const record = { version: FORMAT_VERSION, nodeId: peer.id, protocol };
      await files.write(fileOf(peer), `${JSON.stringify(record)}\n`);
    },
    hasSpokenOwnProtocol: async (peer) => (await readPin(fileOf(peer)))?.protocol === 'own',
    forget: (scope, name) => files.remove(pathOf(scope, name)),
    async list(scope) {
      const entries = (await files.list(join(folder, scope))) ?? [];
      const names = entries.flatMap((file) => /^(.+)\.json$/.exec(file)?.[1] ?? []);
      const pins = await Promise.all(names.map((name) => readPin(pathOf(scope, name))));
      return new Map(names.map((name, index) => [name, pins[index]?.nodeId ?? '']));
    },
  };
}
