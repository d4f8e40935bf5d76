// The values that options take.
import { isIP, SocketAddress } from 'node:net';
import { InvalidArgumentError } from 'commander';
import { INTERFACE_FORMAT, INTERFACE_RULE } from '../common/formats.ts';
import { durationRule, parseDuration } from '../common/text.ts';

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

/** In seconds. */
export function duration(min: number, max: number): (text: string) => number {
  return (text) => {
    const seconds = parseDuration(text);
    if (seconds >= min && seconds <= max) return seconds;
    throw new InvalidArgumentError(`It must be ${durationRule(min, max)}.`);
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
