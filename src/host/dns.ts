import { realpath } from 'node:fs/promises';
import { isTailnetAddress, parseAddress } from '../common/address.ts';
import { WirescaleError } from '../common/errors.ts';
import { exists, readOrEmpty } from '../common/files.ts';
import { runWithInput } from './program-input.ts';
import { findProgram, run } from './programs.ts';

export type DnsTool = 'resolved' | 'resolvconf';

/** Null if the entries name no server, which leaves nothing to set. */
export async function chooseDnsTool(entries: readonly string[]): Promise<DnsTool | null> {
  if (!entries.some(parseAddress)) return null;
  const resolvconf = await findProgram('resolvconf');
  const hasResolvconf = resolvconf !== undefined && !(await realpath(resolvconf)).endsWith('/resolvectl');
  // If both tools are installed, use the one that /etc/resolv.conf points to.
  if ((await hasResolved()) && (!hasResolvconf || (await readOrEmpty('/etc/resolv.conf')).includes('127.0.0.53')))
    return 'resolved';
  if (hasResolvconf) return 'resolvconf';
  throw new WirescaleError('dns-unavailable', 'The peer file sets DNS, but this host has nothing to set it with.', {
    hint: 'Start systemd-resolved, install openresolv, or remove the DNS line.',
  });
}

export async function hasResolved(): Promise<boolean> {
  return (await exists('/run/systemd/resolve/io.systemd.Resolve')) && (await findProgram('resolvectl')) !== undefined;
}

/** The servers that queries end up at, looking past systemd-resolved's stub and MagicDNS. */
export async function upstreamResolvers(): Promise<string[]> {
  const files = ['/etc/resolv.conf', '/run/systemd/resolve/resolv.conf', '/etc/resolv.pre-tailscale-backup.conf'];
  const text = (await Promise.all(files.map(readOrEmpty))).join('\n');
  const servers = [...text.matchAll(/^nameserver\s+([^\s%]+)/gm)].flatMap(
    ([, server = '']) => parseAddress(server) ?? [],
  );
  return [...new Set(servers)].filter((server) => !/^(127\.|::1$)/.test(server) && !isTailnetAddress(server));
}

export async function setDns(
  tool: DnsTool,
  link: { name: string; index: number },
  entries: readonly string[],
): Promise<void> {
  const servers = entries.filter((entry) => parseAddress(entry));
  const domains = entries.filter((entry) => !parseAddress(entry));
  if (tool === 'resolved') {
    await run('resolvectl', ['dns', String(link.index), ...servers]);
    // "~." claims every name that no other link claims more exactly.
    await run('resolvectl', ['domain', String(link.index), ...new Set(['~.', ...domains])]);
    return;
  }
  // Only systemd-resolved knows routing domains. resolvconf would put them in the search list, "~" and all.
  const searched = domains.filter((domain) => !domain.startsWith('~'));
  const lines = [
    ...servers.map((server) => `nameserver ${server}`),
    ...(searched.length ? [`search ${searched.join(' ')}`] : []),
  ];
  await runWithInput('resolvconf', ['-a', await resolvconfName(link.name), '-m', '0', '-x'], `${lines.join('\n')}\n`);
}

export async function clearDns(tool: DnsTool, device: string): Promise<void> {
  if (tool === 'resolvconf') await run('resolvconf', ['-d', await resolvconfName(device), '-f']);
  else await run('resolvectl', ['revert', '--', device]);
}

/** Debian's resolvconf ranks entries by name, and puts those of `tun*` ahead of the uplink's. */
async function resolvconfName(device: string): Promise<string> {
  return /^tun\*/m.test(await readOrEmpty('/etc/resolvconf/interface-order')) ? `tun.${device}` : device;
}
