import { readFile, unlink } from 'node:fs/promises';
import { ignoring, WirescaleError } from '../common/errors.ts';
import { writePrivateFile } from '../common/files.ts';
import type { Peer } from './identity.ts';

/**
 * Ties a name to the node that first got a tunnel under it. A pin is a file, read at each use,
 * so the file system lets root alone remove one, whether or not the daemon runs.
 */
export interface Pins {
  verify(peer: Peer): Promise<void>;
  pin(peer: Peer): Promise<void>;
  /** False if there was no such pin. */
  forget(name: string): Promise<boolean>;
}

const FORMAT_VERSION = 1;

export function createPins(folder: string): Pins {
  const pathOf = (name: string): string => `${folder}/${name}.json`;
  const read = (name: string): Promise<string | undefined> => readFile(pathOf(name), 'utf8').catch(ignoring('ENOENT'));
  const contentFor = ({ id }: Peer): string => `${JSON.stringify({ version: FORMAT_VERSION, nodeId: id })}\n`;

  return {
    async verify(peer) {
      const content = await read(peer.name);
      if (content === undefined || pinnedId(content) === peer.id) return;
      // A pin that cannot be read vouches for nobody.
      throw new WirescaleError('identity-changed', `${peer.name} is not the node that had this name before.`, {
        hint: `If it was reinstalled or replaced on purpose, run "sudo wirescale forget ${peer.name}".`,
      });
    },
    async pin(peer) {
      if ((await read(peer.name)) === undefined) await writePrivateFile(pathOf(peer.name), contentFor(peer));
    },
    forget: async (name) => (await unlink(pathOf(name)).then(() => true, ignoring('ENOENT'))) ?? false,
  };
}

function pinnedId(content: string): unknown {
  try {
    return (JSON.parse(content) as { nodeId?: unknown }).nodeId;
  } catch {
    return undefined;
  }
}
