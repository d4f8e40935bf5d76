// The values that options take, and the options that several commands share.
import { isIP, SocketAddress } from 'node:net';
import { type Command, InvalidArgumentError } from 'commander';
import { INTERFACE_FORMAT, INTERFACE_RULE } from '../common/formats.ts';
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

export function interfaceName(text: string): string {
  if (!INTERFACE_FORMAT.test(text)) throw new InvalidArgumentError(`A name is ${INTERFACE_RULE}.`);
  return text;
}

export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${min} to ${max}.`);
  };
}

export function tries(text: string): number {
  if (!/^[+-]?\d{1,9}$/.test(text))
    throw new InvalidArgumentError('It must be a whole number; a negative one means no limit.');
  return Number(text);
}

export function moreAddresses(text: string, earlier: readonly string[] = []): string[] {
  const addresses = text.split(',').map((address) => {
    if (!isIP(address) || address.includes('%')) throw new InvalidArgumentError('It must be an IP address.');
    return new SocketAddress({ address, family: isIP(address) === 4 ? 'ipv4' : 'ipv6' }).address;
  });
  return [...earlier, ...addresses];
}
