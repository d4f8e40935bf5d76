// Finds rules of the host's own that single out Tailscale's interface, which a transparent tunnel would bypass or miss.
import { FAMILIES } from '../../common/address.ts';
import { LINK_GROUP, NFT_TABLE } from '../../routing/numbers.ts';
import { run } from '../programs.ts';
import { findIptables } from './iptables.ts';

export interface Rulesets {
  readonly nftables: string;
  readonly iptables: string;
}

const IPTABLES_TABLE = /^table ip6? (filter|nat|mangle|raw|security) /;

export async function readRulesets(): Promise<Rulesets> {
  const tools = (await Promise.all(FAMILIES.map(findIptables))).flat();
  const [nftables = '', ...saved] = await Promise.all([
    run('nft', ['--stateless', 'list', 'ruleset']),
    ...tools.map(({ program }) => run(`${program}-save`, []).catch(() => '')),
  ]);
  return { nftables, iptables: saved.join('\n') };
}

/** What the firewall does, and what to add to it; undefined if it treats the two interfaces alike. */
export function findSpecialTreatment(
  { nftables, iptables }: Rulesets,
  tailscaleLink: string,
  device: string,
): { finding: string; remedy: string } | undefined {
  const namesTailscale = (text: string): boolean =>
    text.includes(`"${tailscaleLink}"`) || text.includes('"tailscale*"');
  const namesOurs = (text: string): boolean => text.includes(`"${device}"`) || text.includes(`iifgroup ${LINK_GROUP}`);
  for (const table of nftables.split(/^(?=table )/m)) {
    const [, name = ''] = /^table (\S+ \S+)/.exec(table) ?? [];
    if (name === `inet ${NFT_TABLE}` || (IPTABLES_TABLE.test(table) && iptables.includes('-A ts-input'))) continue;
    const rules = table
      .replace(/^\tchain ts-\w+ \{$.*?^\t\}$/gms, '')
      // What packets have put in a set is no rule.
      .replace(/^\tset .*?^\t\}$/gms, (set) => (/^\t\tflags .*dynamic/m.test(set) ? '' : set))
      .replace(/^.*comment "wirescale-.*$/gm, '')
      .replace(/oif(name)? (!= )?"[^"]*"/g, '');
    if (!namesTailscale(rules) || namesOurs(rules)) continue;
    return name.endsWith(' firewalld')
      ? {
          finding: `firewalld has a zone for ${tailscaleLink}`,
          remedy: `run: firewall-cmd --permanent --zone=$(firewall-cmd --get-zone-of-interface=${tailscaleLink}) --add-interface=${device} && firewall-cmd --reload`,
        }
      : {
          finding: `the nftables table "${name}" has rules for ${tailscaleLink}`,
          remedy: `give each of them a twin that matches "iifgroup ${LINK_GROUP}" instead`,
        };
  }
  // Tailscale accepts its interface ahead of everything, and so do we. Only rules that do something else matter.
  const others = iptables
    .split('\n')
    .filter((line) => line.startsWith('-A ') && !line.startsWith('-A ts-') && !line.endsWith('-j ACCEPT'));
  const isFor =
    (link: string) =>
    (line: string): boolean =>
      line.includes(` -i ${link} `);
  const [, chain] = others.find(isFor(tailscaleLink))?.split(' ') ?? [];
  if (!chain || others.some(isFor(device))) return undefined;
  return {
    finding: `the iptables chain ${chain} has rules for ${tailscaleLink}`,
    remedy: `give each of them a twin that matches "-i ${device}" instead`,
  };
}
