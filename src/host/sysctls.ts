import { readdir, writeFile } from 'node:fs/promises';
import * as z from 'zod/mini';
import { ignoring } from '../common/errors.ts';
import { readOrEmpty } from '../common/files.ts';
import type { Store } from '../common/store.ts';
import { SYSCTL } from '../routing/numbers.ts';

const name = z.string().check(z.regex(/^net\/ipv[46]\/(?!.*\/\.\.\/)/));

/** A sysctl that we turned on, and the values to write, in order, to leave things as they were. */
export const savedSysctlSchema = z.object({ name, undo: z.array(z.tuple([name, z.string()])) });
type SavedSysctl = z.infer<typeof savedSysctlSchema>;

type Undo = [sysctl: string, value: string];
export type Sysctls = Awaited<ReturnType<typeof openSysctls>>;

const read = async (sysctl: string): Promise<string> => (await readOrEmpty(`/proc/sys/${sysctl}`)).trim();
// Links come and go, and their sysctls with them.
const write = (sysctl: string, value: string): Promise<void> =>
  writeFile(`/proc/sys/${sysctl}`, value).catch(ignoring('ENOENT'));
const wasOne = (sysctl: string): Undo => [sysctl, '1'];
const keyOf = (sysctl: string): string => sysctl.replaceAll('/', '.');

export async function openSysctls(store: Store<SavedSysctl>) {
  const changed = new Map((await store.load()).map((saved) => [saved.name, saved]));

  /** Resolves to whether anything changed. */
  async function turnOn(sysctl: string): Promise<boolean> {
    if ((await read(sysctl)) !== '0') return false;
    // With forwarding on, a link ignores router advertisements and drops their default route, unless accept_ra is 2.
    const learners = sysctl === SYSCTL.forwarding[6] ? await perLink(6, 'accept_ra', '1') : [];
    if (!changed.has(sysctl)) {
      const undo: Undo[] = [[sysctl, '0'], ...(await sideEffectsOf(sysctl)), ...learners.map(wasOne)];
      await store.save(keyOf(sysctl), { name: sysctl, undo });
      changed.set(sysctl, { name: sysctl, undo });
    }
    for (const learner of learners) await write(learner, '2');
    await write(sysctl, '1');
    return true;
  }

  /** Puts back the sysctls that we turned on and no longer need. Resolves to whether there were any. */
  async function restoreAllBut(names: readonly string[]): Promise<boolean> {
    const unneeded = [...changed.values()].filter((saved) => !names.includes(saved.name));
    for (const saved of unneeded) {
      for (const [sysctl, value] of saved.undo) if ((await read(sysctl)) !== value) await write(sysctl, value);
      changed.delete(saved.name);
      await store.remove(keyOf(saved.name));
    }
    return unneeded.length > 0;
  }

  return { turnOn, restoreAllBut };
}

/** Switching forwarding also overwrites every link's own setting and, for IPv4, whether redirects are accepted. */
async function sideEffectsOf(sysctl: string): Promise<Undo[]> {
  const family = ([4, 6] as const).find((each) => SYSCTL.forwarding[each] === sysctl);
  if (!family) return [];
  const redirects = 'net/ipv4/conf/all/accept_redirects';
  const forwarders = (await perLink(family, 'forwarding', '1')).map(wasOne);
  return family === 4 ? [[redirects, await read(redirects)], ...forwarders] : forwarders;
}

/** The links' sysctls of that name that have that value. */
async function perLink(family: number, setting: string, value: string): Promise<string[]> {
  const links = await readdir(`/proc/sys/net/ipv${family}/conf`);
  const sysctls = links.map((link) => `net/ipv${family}/conf/${link}/${setting}`);
  const values = await Promise.all(sysctls.map(read));
  return sysctls.filter((_, index) => values[index] === value);
}
