import { readFile, unlink } from 'node:fs/promises';
import * as z from 'zod/mini';
import { ignoring, WirescaleError } from '../common/errors.ts';
import { writePrivateFile } from '../common/files.ts';
import { parseJson } from '../common/schemas.ts';
import type { Peer } from './identity.ts';

/**
 * Ties a name to the node that first got a tunnel under it. A pin is a file, read at each use,
 * so the file system lets root alone remove one, whether or not the daemon runs.
 */
export interface Pins {
  verify(peer: Peer): Promise<void>;
  /** Once a node has spoken our own protocol, its pin says so for good. */
  pin(peer: Peer, protocol: Protocol): Promise<void>;
  hasSpokenOwnProtocol(peer: Peer): Promise<boolean>;
  /** False if there was no such pin. */
  forget(name: string): Promise<boolean>;
}

type Protocol = 'own' | 'legacy';

const FORMAT_VERSION = 1;
const pinSchema = z.object({ nodeId: z.string(), protocol: z.catch(z.enum(['own', 'legacy']), 'own') });

export function createPins(folder: string): Pins {
  const pathOf = (name: string): string => `${folder}/${name}.json`;

  async function read({ name }: Peer): Promise<z.infer<typeof pinSchema> | undefined> {
    const text = await readFile(pathOf(name), 'utf8').catch(ignoring('ENOENT'));
    // A pin that cannot be read vouches for nobody.
    return text === undefined ? undefined : (parseJson(pinSchema, text) ?? { nodeId: '', protocol: 'own' });
  }

  return {
    async verify(peer) {
      const pin = await read(peer);
      if (!pin || pin.nodeId === peer.id) return;
      throw new WirescaleError('identity-changed', `${peer.name} is not the node that had this name before.`, {
        hint: `If it was reinstalled or replaced on purpose, run "sudo wirescale forget ${peer.name}".`,
      });
    },
    async pin(peer, protocol) {
      const pin = await read(peer);
      if (pin && (pin.protocol === 'own' || protocol === 'legacy')) return;
      await writePrivateFile(
        pathOf(peer.name),
        `${JSON.stringify({ version: FORMAT_VERSION, nodeId: peer.id, protocol })}\n`,
      );
    },
    hasSpokenOwnProtocol: async (peer) => (await read(peer))?.protocol === 'own',
    forget: async (name) => (await unlink(pathOf(name)).then(() => true, ignoring('ENOENT'))) ?? false,
  };
}
