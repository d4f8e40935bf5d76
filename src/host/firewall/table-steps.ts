// Loads a table that is too large for one transaction. In a user namespace nft cannot enlarge its socket's buffer, so a
// transaction holds about 200 kB, which is the rules of ten transparent tunnels.
import type { Declaration } from '../../routing/nft.ts';
import { replacement, tableEdits } from './table-edits.ts';

const COMMANDS_AT_ONCE = 256;

/** Runs the commands as one transaction. Resolves to false if they are too long for that, and nothing has changed. */
export type Transact = (commands: readonly string[]) => Promise<boolean>;

/**
 * Only rules that no packet can reach are loaded in pieces, and all else changes in one transaction. So packets never meet
 * half of the splice, and the table's other chains are never missing. `present` is undefined if the table must be made anew.
 * Resolves to whether the splice was out of action meanwhile.
 */
export async function loadInSteps(
  transact: Transact,
  name: string,
  present: readonly Declaration[] | undefined,
  wanted: readonly Declaration[],
): Promise<boolean> {
  const others = wanted.filter(({ isSplice }) => !isSplice);
  const unhooked = (table: readonly Declaration[]): Declaration[] =>
    table.filter((each) => each.isSplice && !(each.kind === 'chain' && each.hook));
  const edits = (from: readonly Declaration[], to: readonly Declaration[]): string[] =>
    tableEdits(name, from, to) ?? replacement(name, to);
  async function atOnce(commands: readonly string[]): Promise<void> {
    if (!(await transact(commands))) throw new Error('the rules are too long for nft in a user namespace');
  }
  async function inPieces(commands: readonly string[], size = COMMANDS_AT_ONCE): Promise<void> {
    for (let done = 0; done < commands.length; done += size) {
      const piece = commands.slice(done, done + size);
      if (piece.length === 1) await atOnce(piece);
      else if (!(await transact(piece))) await inPieces(piece, Math.ceil(piece.length / 2));
    }
  }

  if (!present) await atOnce(replacement(name, others));
  const before = present ?? others;
  // Nothing leads to the chains and sets of new tunnels yet, so they can be added while the other tunnels carry on.
  const names = new Set(before.map((each) => each.name));
  const staged = [...before, ...unhooked(wanted).filter((each) => !names.has(each.name))];
  await inPieces(edits(before, staged));
  if (await transact(edits(staged, wanted))) return !present;

  const closed = [...others, ...unhooked(staged)];
  const ready = [...others, ...unhooked(wanted)];
  await atOnce(edits(staged, closed));
  await inPieces(edits(closed, ready));
  await atOnce(edits(ready, wanted));
  return true;
}
