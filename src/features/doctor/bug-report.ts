// What `doctor --json` adds to its findings. Like them, it must be safe to publish.
import { arch, release } from 'node:os';
import { version } from '../../../package.json';
import { isPrivate, parseAddress } from '../../common/address.ts';
import { hideSecrets } from '../../common/text.ts';
import { run } from '../../host/programs.ts';
import type { LocalApi } from '../../tailnet/local-api.ts';

const JOURNAL = ['--unit=wirescaled', '--lines=50', '--output=short-iso', '--no-hostname', '--quiet'];
/** A hook can print anything. */
const HOOK_OUTPUT = /((?:Pre|Post)(?:Up|Down) hook(?: \d+ of \d+)?: ).*/;
const MAYBE_ADDRESS = /\b\d+(?:\.\d+){3}\b|(?<![\w:])[0-9a-f]{0,4}(?::[0-9a-f]{0,4}){2,7}(?![\w:])/gi;

/** The report shows null for a program that is not installed, or does not answer. */
export async function listVersions(api: LocalApi, daemon: Promise<string>): Promise<Record<string, string | null>> {
  const asked = [
    daemon,
    api.status({ peers: false }).then((status) => status.version),
    ...['nft', 'iptables', 'systemctl'].map(async (program) => /\d[\d.]*/.exec(await run(program, ['--version']))?.[0]),
  ];
  const answers = await Promise.all(asked.map((answer) => answer.catch(() => undefined)));
  const [running = null, tailscale = null, nftables = null, iptables = null, systemd = null] = answers;
  const machine = { kernel: release(), architecture: arch(), node: process.versions.node };
  return { wirescale: version, daemon: running, tailscale, nftables, iptables, systemd, ...machine };
}

/** The daemon's last log lines. If it is down, those in the journal, which may say why. With no journal, none. */
export async function recentLog(fromDaemon: Promise<readonly string[]>): Promise<string[]> {
  const fromJournal = async (): Promise<string[]> => (await run('journalctl', JOURNAL)).split('\n');
  const lines = await fromDaemon.catch(fromJournal).catch(() => []);
  return lines.filter(Boolean).map(redact);
}

export function redact(line: string): string {
  return hideSecrets(line)
    .replace(HOOK_OUTPUT, '$1(hidden)')
    .replace(MAYBE_ADDRESS, (text) => (parseAddress(text) && !isPrivate(text) ? '(public address)' : text));
}
