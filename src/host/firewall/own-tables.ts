import { type Declaration, formatTable } from '../../routing/nft.ts';
import { NFT_TABLE } from '../../routing/numbers.ts';
import { runWithInput } from '../program-input.ts';
import type { Netfilter } from './netfilter.ts';
import { tableEdits } from './table-edits.ts';

const FAMILIES = ['inet', 'netdev'] as const;
type Family = (typeof FAMILIES)[number];
type Table = readonly Declaration[];

/**
 * Makes each of the given tables contain exactly that; an empty one is removed. It is one transaction, so packets meet
 * the old rules or the new. Resolves to whether anything had to be written.
 */
export type LoadTables = (tables: Partial<Record<Family, Table>>) => Promise<boolean>;

/** `onEmptied` is called when the inet table has been made anew, so that its sets have lost what packets put in them. */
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
    const changes: { family: Family; table: Table; commands: string[]; isReplaced: boolean }[] = [];
    for (const family of FAMILIES) {
      const table = tables[family];
      if (!table) continue;
      const name = `${family} ${NFT_TABLE}`;
      const present = await presentTable(family);
      const isEditable = present && present.length > 0 === table.length > 0;
      const edits = isEditable ? tableEdits(name, present, table) : undefined;
      const commands = edits ?? replacement(name, table);
      if (commands.length > 0) changes.push({ family, table, commands, isReplaced: !edits });
    }
    if (changes.length === 0) return false;
    for (const { family } of changes) written.delete(family);
    await runWithInput('nft', ['-f', '-'], `${changes.flatMap(({ commands }) => commands).join('\n')}\n`);
    for (const { family, table } of changes) await noteWritten(family, table);
    if (changes.some(({ family, isReplaced }) => family === 'inet' && isReplaced)) onEmptied();
    return true;
  };
}

/** Declaring the table first lets the delete always succeed. */
function replacement(name: string, table: Table): string[] {
  return [`table ${name}`, `delete table ${name}`, table.length > 0 ? formatTable(name, table) : ''];
}
