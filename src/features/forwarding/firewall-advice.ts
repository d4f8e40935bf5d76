import { type Accepts, isFirewalld } from '../../host/firewall/accepts.ts';
import type { Netfilter } from '../../host/firewall/netfilter.ts';
import type { Tunnel } from '../../tunnel/state/tunnel.ts';

/** What root must do where rules that are not ours to edit overrule the iptables-* options. */
export async function adviceOnFirewall(
  { interface: device, settings }: Tunnel,
  { outOfReach }: Accepts,
  { baseChains }: Netfilter,
): Promise<string | undefined> {
  const accepts = settings['iptables-accept'];
  if (!accepts && !settings['iptables-forward']) return undefined;
  if (!(await baseChains()).some(isFirewalld)) {
    const [chain] = outOfReach();
    if (!chain) return undefined;
    return `The iptables options cannot open the chain ${chain.name}, which only iptables may edit. Install iptables.`;
  }
  const commands = [
    `--zone=trusted --add-interface=${device}`,
    ...(accepts && settings.ListenPort ? [`--add-port=${settings.ListenPort}/udp`] : []),
  ].map((options) => `firewall-cmd --permanent ${options}`);
  return `firewalld overrules the iptables options. Unless you have already, run: ${commands.join(' && ')} && firewall-cmd --reload`;
}
