// What the next daemon needs in order to change or remove this one's mappings, even after a reboot.
import { createHmac, randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import * as z from 'zod/mini';
import { type Log, orLog } from '../../common/report.ts';
import { addressSchema, portSchema } from '../../common/schemas.ts';
import type { Store } from '../../common/store.ts';

const permanentSchema = z.object({
  gateway: addressSchema,
  client: addressSchema,
  port: portSchema,
  outerPort: portSchema,
});
export const savedMappingsSchema = z.object({ secret: z.string(), permanent: z.array(permanentSchema) });

/** A mapping that never expires, so that only we can end it. */
export type PermanentMapping = z.infer<typeof permanentSchema>;

export interface SavedMappings {
  /** The same for every daemon on this host, and unguessable for anyone else. */
  nonceFor(gateway: string, client: string, port: number): Promise<Buffer>;
  permanent(): readonly PermanentMapping[];
  add(mapping: PermanentMapping): Promise<void>;
  forget(mapping: PermanentMapping): Promise<void>;
}

export async function openSavedMappings(
  store: Store<z.infer<typeof savedMappingsSchema>>,
  log: Log,
): Promise<SavedMappings> {
  const [found] = await store.load();
  const secret = found?.secret ?? randomBytes(32).toString('base64');
  let permanent = found?.permanent ?? [];
  let saving = found && Promise.resolve();

  async function save(next: PermanentMapping[]): Promise<void> {
    permanent = next;
    await store.save('mappings', { secret, permanent }).catch(orLog(log, 'save the port mappings', 'warn'));
  }

  return {
    async nonceFor(gateway, client, port) {
      saving ??= save(permanent);
      await saving;
      return createHmac('sha256', secret).update(`${gateway} ${client} ${port}`).digest();
    },
    permanent: () => permanent,
    async add(mapping) {
      if (!permanent.some((each) => isDeepStrictEqual(each, mapping))) await save([...permanent, mapping]);
    },
    forget: (mapping) => save(permanent.filter((each) => each !== mapping)),
  };
}
