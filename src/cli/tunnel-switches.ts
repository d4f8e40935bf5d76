// The switches that `upgrade` and `daemon` share.
import type { Command } from 'commander';
import type { Overrides } from '../config/overrides.ts';

const TUNNEL_SWITCHES = {
  suffix: 'if the name is taken, add the first free number to it',
  'iptables-accept': 'accept input from the interface, and UDP to its port',
  'iptables-forward': 'forward from the interface, and replies back to it',
  'iptables-masquerade': 'NAT what is forwarded from the interface',
};

export interface TunnelSwitches {
  readonly suffix?: boolean;
  readonly iptablesAccept?: boolean;
  readonly iptablesForward?: boolean;
  readonly iptablesMasquerade?: boolean;
}

export function withTunnelSwitches(command: Command): Command {
  for (const [name, meaning] of Object.entries(TUNNEL_SWITCHES)) {
    command.option(`--${name}`, meaning).option(`--no-${name}`, 'do not, whatever the settings say');
  }
  return command;
}

export function switchesAsKeys(options: TunnelSwitches): Overrides {
  return {
    suffix: options.suffix,
    'iptables-accept': options.iptablesAccept,
    'iptables-forward': options.iptablesForward,
    'iptables-masquerade': options.iptablesMasquerade,
  };
}
