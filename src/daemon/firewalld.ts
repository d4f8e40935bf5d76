import { isFirewalld } from '../host/firewall/accepts.ts';
import { listBaseChains } from '../host/firewall/native.ts';
import type { Tunnel } from '../tunnel/tunnel.ts';

/** What root must run where firewalld, whose rules are not ours to edit, overrules the iptables-* options. */
export async function adviceOnFirewalld({ interface: device, settings }: Tunnel): Promise<string | undefined> {
  const [accepts, forwards] = [settings['iptables-accept'], settings['iptables-forward']];
  if (!(accepts || forwards) || !(await listBaseChains()).some(isFirewalld)) return undefined;
  const commands = [
    `--zone=trusted --add-interface=${device}`,
    ...(accepts && settings.ListenPort ? [`--add-port=${settings.ListenPort}/udp`] : []),
  ].map((options) => `firewall-cmd --permanent ${options}`);
  return `firewalld overrules the iptables options. Unless you have already, run: ${commands.join(' && ')} && firewall-cmd --reload`;
}
