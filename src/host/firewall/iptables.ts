import { realpath } from 'node:fs/promises';
import type { Family } from '../../common/address.ts';
import { exists, readOrEmpty } from '../../common/files.ts';
import type { Accept } from '../../routing/model.ts';
import { findProgram, run } from '../programs.ts';
import { acceptsAt, editChain, HOOKS, tagFor } from './tagged.ts';

/** One of the filter tables that iptables can have: for each family, one in nftables and a legacy one. */
export interface Iptables {
  readonly family: Family;
  readonly program: string;
  readonly isLegacy: boolean;
  readonly isDefault: boolean;
}

const NAMES: Readonly<Record<Family, string>> = { 4: 'ip', 6: 'ip6' };

/** Those that are in use. The default one always counts, since Docker or ufw may start at any time. */
export async function findIptables(family: Family): Promise<Iptables[]> {
  const base = `${NAMES[family]}tables`;
  const path = await findProgram(base);
  if (!path || (family === 6 && !(await exists('/proc/sys/net/ipv6')))) return [];
  const isLegacy = !(await realpath(path)).includes('nft');
  const other = `${base}-${isLegacy ? 'nft' : 'legacy'}`;
  const mayBeInUse = isLegacy || (await readOrEmpty(`/proc/net/${NAMES[family]}_tables_names`)).includes('filter');
  const others =
    mayBeInUse && (await findProgram(other)) ? [{ family, program: other, isLegacy: !isLegacy, isDefault: false }] : [];
  return [{ family, program: base, isLegacy, isDefault: true }, ...others];
}

/** `foreign`: its table holds native nftables rules, as Tailscale's nftables mode writes, and iptables cannot edit it. */
export async function editIptables(
  { program, isLegacy, isDefault }: Iptables,
  accepts: readonly Accept[],
): Promise<'foreign' | 'changed' | 'same'> {
  const listing = await run(`${program}-save`, ['-t', 'filter']).catch((error: unknown) => {
    if (isLegacy && accepts.length > 0) throw error;
    return 'incompatible';
  });
  if (/^(#.*)?incompatible/m.test(listing)) return 'foreign';
  if (!isDefault && !/^(:\w+ DROP|-A )/m.test(listing)) return 'same';
  const commands = HOOKS.flatMap((hook) => {
    const chain = hook.toUpperCase();
    const rules = listing.split('\n').filter((line) => line.startsWith(`-A ${chain} `));
    const { remove, insert, before = '' } = editChain(rules, acceptsAt(hook, accepts));
    const position = Math.max(rules.filter((rule) => !remove.includes(rule)).indexOf(before), 0) + 1;
    return [
      ...remove.map((rule) => rule.replace('-A', '-D')),
      ...insert.map(
        (accept) => `-I ${chain} ${position} ${matchFor(accept)} -m comment --comment ${tagFor(accept)} -j ACCEPT`,
      ),
    ];
  });
  if (commands.length === 0) return 'same';
  await run(`${program}-restore`, ['--wait', '--noflush'], { input: ['*filter', ...commands, 'COMMIT\n'].join('\n') });
  return 'changed';
}

function matchFor(accept: Accept): string {
  if (accept.kind === 'port') return `-p udp --dport ${accept.port}`;
  if (accept.device.endsWith('+')) throw new Error(`iptables would read the "+" of ${accept.device} as a wildcard`);
  return accept.kind === 'replies'
    ? `-o ${accept.device} -m conntrack --ctstate RELATED,ESTABLISHED`
    : `-i ${accept.device}`;
}
