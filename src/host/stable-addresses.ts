// Which of the host's IPv6 addresses a path can count on.
import { addressOf, contains, familyOf, isPrivate, isUnicast, networkOf } from '../common/address.ts';
import { INTERFACE_FORMAT } from '../common/formats.ts';
import type { StableSource } from '../routing/model.ts';
import type { KernelAddress } from './netlink/addresses.ts';
import type { Link } from './netlink/links.ts';

/** Whether to offer an address to peers. False if its link has one that will last longer. */
export function isWorthOffering(own: KernelAddress, all: readonly KernelAddress[]): boolean {
  if (own.isTemporary) return stableBeside(own, current(all)).length === 0 && !own.isDeprecated;
  const isAlike = (other: KernelAddress): boolean =>
    other.linkIndex === own.linkIndex &&
    familyOf(other.address) === 6 &&
    isUnicast(addressOf(other.address)) &&
    isPrivate(other.address) === isPrivate(own.address);
  return !own.isDeprecated || !current(all).some(isAlike);
}

export function stableSources(links: readonly Link[], addresses: readonly KernelAddress[]): StableSource[] {
  const sources = addresses
    .filter(({ isTemporary }) => isTemporary)
    .map((temporary) => ({
      device: links.find(({ index }) => index === temporary.linkIndex)?.name ?? '',
      network: networkOf(temporary.address),
      addresses: stableBeside(temporary, addresses),
      preferred: stableBeside(temporary, current(addresses))[0] ?? '',
    }))
    .filter((source) => INTERFACE_FORMAT.test(source.device) && source.preferred !== '');
  return [...new Map(sources.map((source) => [`${source.device} ${source.network}`, source])).values()];
}

/** The lasting addresses in a temporary address's network, in order. */
function stableBeside(temporary: KernelAddress, all: readonly KernelAddress[]): string[] {
  return all
    .filter(({ linkIndex, isTemporary }) => linkIndex === temporary.linkIndex && !isTemporary)
    .map(({ address }) => addressOf(address))
    .filter((address) => contains(temporary.address, address))
    .sort();
}

function current(addresses: readonly KernelAddress[]): KernelAddress[] {
  return addresses.filter(({ isDeprecated }) => !isDeprecated);
}
