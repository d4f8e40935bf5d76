import type { Accept } from '../../routing/model.ts';
import { runWithInput } from '../program-input.ts';
import { run } from '../programs.ts';
import type { BaseChain } from './netfilter.ts';
import { acceptsAt, type Edit, editChain, tagFor } from './tagged.ts';

async function rulesOf({ family, table, name }: BaseChain): Promise<string[]> {
  return (await run('nft', ['--handle', '--stateless', '--terse', 'list', 'chain', family, table, name])).split('\n');
}

/** Whether iptables would take the chain for one of its built-in chains. */
export function isBuiltIn({ family, table, name, hook }: BaseChain): boolean {
  return family !== 'inet' && ['filter', 'mangle', 'security'].includes(table) && name === hook.toUpperCase();
}

/** Whether the chain's table has rules with iptables' extensions, which nft cannot have written. */
export async function isWrittenByIptables({ family, table }: BaseChain): Promise<boolean> {
  return /\{"xt": /.test(await run('nft', ['--json', '--terse', 'list', 'table', family, table]));
}

/** Resolves to whether anything changed. */
export async function editBaseChain(chain: BaseChain, accepts: readonly Accept[]): Promise<boolean> {
  return applyEdit(chain, editChain(await rulesOf(chain), acceptsAt(chain.hook, accepts)));
}

async function applyEdit(chain: BaseChain, { remove, insert, before }: Edit): Promise<boolean> {
  const where = `${chain.family} ${chain.table} ${chain.name}`;
  const handleOf = (rule: string): string => `handle ${rule.split(' ').at(-1)}`;
  const commands = [
    ...remove.map((rule) => `delete rule ${where} ${handleOf(rule)}`),
    ...insert.map(
      (accept) =>
        `insert rule ${where} ${before ? handleOf(before) : ''} ${matchFor(accept)} accept comment "${tagFor(accept)}"`,
    ),
  ];
  if (commands.length > 0) await runWithInput('nft', ['-f', '-'], commands.join('\n'));
  return commands.length > 0;
}

/** Removes those of our rules that nft wrote. The ones that iptables wrote have a counter. */
export async function removeNativeRules(chain: BaseChain): Promise<boolean> {
  const rules = (await rulesOf(chain)).filter((rule) => !/\bcounter\b/.test(rule));
  return applyEdit(chain, editChain(rules, []));
}

function matchFor(accept: Accept): string {
  if (accept.kind === 'port') return `udp dport ${accept.port}`;
  return accept.kind === 'replies'
    ? `oifname "${accept.device}" ct state established,related`
    : `iifname "${accept.device}"`;
}
