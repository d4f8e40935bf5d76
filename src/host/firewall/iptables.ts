import { realpath } from 'node:fs/promises';
import type { Family } from '../../common/address.ts';
import { messageOf } from '../../common/errors.ts';
import { exists, readOrEmpty } from '../../common/files.ts';
import { type Log, orLog } from '../../common/report.ts';
import type { Accept } from '../../routing/model.ts';
import { IP } from '../../routing/nft.ts';
import { runWithInput } from '../program-input.ts';
import { findProgram, run } from '../programs.ts';
import { acceptsAt, editChain, HOOKS, type Hook, tagFor } from './tagged.ts';

/** One of the filter tables that iptables can have: for each family, one in nftables and a legacy one. */
export interface Iptables {
  readonly family: Family;
  readonly program: string;
  readonly isLegacy: boolean;
  readonly isDefault: boolean;
}

/** The variants of iptables that are in use. The default one always counts, since Docker or ufw may start at any time. */
export async function findIptables(family: Family): Promise<Iptables[]> {
  const base = `${IP[family]}tables`;
  const path = await findProgram(base);
  if (!path || (family === 6 && !(await exists('/proc/sys/net/ipv6')))) return [];
  const isLegacy = !(await realpath(path)).includes('nft');
  const other = `${base}-${isLegacy ? 'nft' : 'legacy'}`;
  const mayBeInUse = isLegacy || (await readOrEmpty(`/proc/net/${IP[family]}_tables_names`)).includes('filter');
  const others =
    mayBeInUse && (await findProgram(other)) ? [{ family, program: other, isLegacy: !isLegacy, isDefault: false }] : [];
  return [{ family, program: base, isLegacy, isDefault: true }, ...others];
}

/** The lines that `iptables -S` prints for each built-in chain. A chain with native nftables rules is left out. */
export type Listing = ReadonlyMap<Hook, readonly string[]>;

export async function listIptables({ program, isLegacy }: Iptables, log: Log): Promise<Listing> {
  const saved = await run(`${program}-save`, ['-t', 'filter']).catch((error: unknown) => {
    if (isLegacy) throw error;
    return orLog(log, `list all of ${program}'s chains at once`)(error);
  });
  const listing = new Map<Hook, string[]>();
  for (const hook of HOOKS) {
    const chain = hook.toUpperCase();
    // One native chain elsewhere in the table spoils the whole listing, but not that of the others.
    const text =
      saved === undefined || /^(#.*)?incompatible/m.test(saved)
        ? await run(program, ['--wait', '-S', chain]).catch(unlessIncompatible)
        : saved.replace(/^:(\S+ \S+).*/gm, '-P $1');
    const lines = text?.split('\n').filter((line) => line.split(' ')[1] === chain);
    if (lines) listing.set(hook, lines);
  }
  return listing;
}

function unlessIncompatible(error: unknown): undefined {
  if (!/incompatible|parsing nftables rule failed/i.test(messageOf(error))) throw error;
}

/** Resolves to whether anything changed. */
export async function editIptables(tool: Iptables, listing: Listing, accepts: readonly Accept[]): Promise<boolean> {
  const commands = [...listing].flatMap(([hook, lines]) => {
    if (!tool.isDefault && lines.every((line) => /^-P \w+ ACCEPT/.test(line))) return [];
    const rules = lines.filter((line) => line.startsWith('-A '));
    const { remove, insert, before = '' } = editChain(rules, acceptsAt(hook, accepts));
    const position = Math.max(rules.filter((rule) => !remove.includes(rule)).indexOf(before), 0) + 1;
    return [
      ...remove.map((rule) => rule.replace('-A', '-D')),
      ...insert.map(
        (accept) =>
          `-I ${hook.toUpperCase()} ${position} ${matchFor(accept)} -m comment --comment ${tagFor(accept)} -j ACCEPT`,
      ),
    ];
  });
  if (commands.length === 0) return false;
  await runWithInput(
    `${tool.program}-restore`,
    ['--wait', '--noflush'],
    ['*filter', ...commands, 'COMMIT\n'].join('\n'),
  );
  return true;
}

function matchFor(accept: Accept): string {
  if (accept.kind === 'port') return `-p udp --dport ${accept.port}`;
  if (accept.device.endsWith('+')) throw new Error(`iptables would read the "+" of ${accept.device} as a wildcard`);
  return accept.kind === 'replies'
    ? `-o ${accept.device} -m conntrack --ctstate RELATED,ESTABLISHED`
    : `-i ${accept.device}`;
}
