import { messageOf } from '../../common/errors.ts';
import type { Declaration } from '../../routing/nft.ts';
import { NFT_TABLE } from '../../routing/numbers.ts';
import { runWithInput } from '../program-input.ts';
import type { Netfilter } from './netfilter.ts';
import { replacement, tableEdits } from './table-edits.ts';
import { loadInSteps } from './table-steps.ts';

const FAMILIES = ['inet', 'netdev'] as const;
type Family = (typeof FAMILIES)[number];
type Table = readonly Declaration[];

/**
 * Makes each of the given tables contain exactly that; an empty one is removed. Packets meet the old rules or the
 * new, never a part of them. Resolves to whether anything had to be written.
 */
export type LoadTables = (tables: Partial<Record<Family, Table>>) => Promise<boolean>;

/** `onEmptied` is called when the inet table's sets have lost, or missed, what packets put in them. */
export function createTableLoader({ revision, fingerprint }: Netfilter, onEmptied: () => void): LoadTables {
  /** `revision` is the last at which the kernel's table was known to be as written. */
  const written = new Map<Family, { table: Table; fingerprint: string; revision: number }>();

  /** Undefined if the kernel has a table that this daemon did not write, or that another program has changed. */
  async function presentTable(family: Family): Promise<Table | undefined> {
    const known = written.get(family);
    const current = revision('own');
    if (known?.revision === current) return known.table;
    const found = await fingerprint(family);
    if (found !== '' && found !== known?.fingerprint) return undefined;
    const table = found && known ? known.table : [];
    written.set(family, { table, fingerprint: found, revision: current });
    return table;
  }

  async function noteWritten(family: Family, table: Table): Promise<void> {
    const current = revision('own');
    const found = await fingerprint(family);
    // Another program may already have deleted the table again.
    written.set(family, { table: found ? table : [], fingerprint: found, revision: current });
  }

  return async (tables) => {
    const changes: { family: Family; table: Table; commands: string[]; edited: Table | undefined }[] = [];
    for (const family of FAMILIES) {
      const table = tables[family];
      if (!table) continue;
      const name = `${family} ${NFT_TABLE}`;
      const present = await presentTable(family);
      const isEditable = present && present.length > 0 === table.length > 0;
      const edits = isEditable ? tableEdits(name, present, table) : undefined;
      const commands = edits ?? replacement(name, table);
      if (commands.length > 0) changes.push({ family, table, commands, edited: edits && present });
    }
    if (changes.length === 0) return false;
    for (const { family } of changes) written.delete(family);
    const isLoaded = await transact(changes.flatMap(({ commands }) => commands));
    for (const { family, table, edited } of changes) {
      const hasGap = isLoaded ? !edited : await loadInSteps(transact, `${family} ${NFT_TABLE}`, edited, table);
      await noteWritten(family, table);
      if (hasGap && family === 'inet') onEmptied();
    }
    return true;
  };
}

async function transact(commands: readonly string[]): Promise<boolean> {
  try {
    if (commands.length > 0) await runWithInput('nft', ['-f', '-'], `${commands.join('\n')}\n`);
    return true;
  } catch (error) {
    if (messageOf(error).includes('Message too long')) return false;
    throw error;
  }
}
