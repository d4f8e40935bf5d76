import { readdirSync, readlinkSync, statSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { relative } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import * as z from 'zod/mini';
import { editConfigFile } from '../../../src/cli/edit-config.ts';
import { createStore } from '../../../src/common/store.ts';
import type { Peer } from '../../../src/tailnet/identity.ts';
import { createPins } from '../../../src/tailnet/pins.ts';
import { recordingLog, scratchFolder } from '../scratch.ts';

/** Gives a new folder, and the list of what is synced in it: each file, and each folder with its entries at the time. */
async function watchSyncs() {
  const root = scratchFolder();
  const synced: string[] = [];
  const sample = await open(root);
  await sample.close();
  const spy = vi.spyOn(Object.getPrototypeOf(sample), 'sync').mockImplementation(async function (this: FileHandle) {
    const path = readlinkSync(`/proc/self/fd/${this.fd}`);
    const name = relative(root, path);
    synced.push(statSync(path).isDirectory() ? `${name}/ has [${readdirSync(path)}]` : name);
  });
  onTestFinished(() => spy.mockRestore());
  return { root, synced };
}

describe('power fails after a save, and the directory was synced', () => {
  test('for a record, its new folders and its removal', async () => {
    const { root, synced } = await watchSyncs();
    const store = createStore(`${root}/state/recipes`, z.object({}), recordingLog().log);
    await store.save('bob', {});
    expect(synced.splice(0)).toEqual([
      '/ has [state]',
      'state/ has [recipes]',
      'state/recipes/bob.json.new',
      'state/recipes/ has [bob.json]',
    ]);
    await store.remove('bob');
    expect(synced).toEqual(['state/recipes/ has []']);
  });

  test('for a pin, and for forgetting it', async () => {
    const { root, synced } = await watchSyncs();
    const pins = createPins(root);
    await pins.pin({ id: 'n2', name: 'bob' } as Peer, 'own');
    await pins.forget('', 'bob');
    expect(synced).toEqual(['bob.json.new', '/ has [bob.json]', '/ has []']);
  });

  test('for daemon.ini', async () => {
    const { root, synced } = await watchSyncs();
    await editConfigFile(`${root}/etc/daemon.ini`, () => ['accept = bob'], `${scratchFolder()}/lock`);
    expect(synced).toEqual(['/ has [etc]', 'etc/daemon.ini.new', 'etc/ has [daemon.ini]']);
  });
});
