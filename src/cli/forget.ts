import { join } from 'node:path';
import { WirescaleError } from '../common/errors.ts';
import { DOMAIN_FORMAT } from '../common/formats.ts';
import { PINS_DIR, TAILNETS_DIR } from '../common/paths.ts';
import { createStore } from '../common/store.ts';
import { printable } from '../common/text.ts';
import { isCalled } from '../tailnet/identity.ts';
import { knownTailnetSchema, latestOf } from '../tailnet/known-tailnets.ts';
import { createPins } from '../tailnet/pins.ts';
import { print } from './output.ts';
import { requireRoot } from './root.ts';
import { listPeers } from './without-daemon.ts';

export async function forget(written: string): Promise<void> {
  requireRoot('forget a peer');
  const name = (await listPeers())?.find(isCalled(written))?.name ?? written.toLowerCase().replace(/\.$/, '');
  const scope = latestOf(await createStore(TAILNETS_DIR, knownTailnetSchema, { error: print }).load())?.scope ?? '';
  if (!DOMAIN_FORMAT.test(name) || !(await createPins(PINS_DIR).forget(scope, name))) {
    throw new WirescaleError('unknown-peer', `No node is pinned to the name "${printable(written, 80)}".`, {
      hint: `Use the name that the refusal gave; "ls ${join(PINS_DIR, scope)}" lists the pinned ones.`,
    });
  }
  print(`Forgot which node ${name} is. The next one to get a tunnel under that name will be pinned.`);
}
