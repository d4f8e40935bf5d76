// Sets of addresses, written as lists of networks of either family.
import { excludeCidr, mergeCidr, parseCidr as parseRange } from 'cidr-tools';
import { addressFromBytes, bitsIn, type Cidr, type Family, familyOf, parseAddress, parseCidr } from './address.ts';

/** The fewest networks that cover the same addresses. No two of them overlap. */
export function mergeNetworks(networks: readonly Cidr[]): Cidr[] {
  return canonical(mergeCidr([...networks]));
}

export function subtractNetworks(networks: readonly Cidr[], removed: readonly Cidr[]): Cidr[] {
  return canonical(excludeCidr([...networks], [...removed]));
}

/** The networks that make up a range such as `10.0.0.5-10.0.0.9`. None if it is not one. */
export function networksInRange(range: string): Cidr[] {
  const [first, last] = range.split('-').map(parseAddress);
  if (!first || !last || familyOf(first) !== familyOf(last)) return [];
  const bits = bitsIn(familyOf(first));
  const { end } = parseRange(last);
  const networks: Cidr[] = [];
  for (let { start } = parseRange(first); start <= end; ) {
    let hostBits = 0n;
    while (start % (2n << hostBits) === 0n && start + (2n << hostBits) <= end + 1n) hostBits++;
    const address = addressFromBytes(Buffer.from(start.toString(16).padStart(bits / 4, '0'), 'hex'));
    networks.push(`${address}/${bits - Number(hostBits)}`);
    start += 1n << hostBits;
  }
  return networks;
}

/** Gives a test of whether a network has any address in common with these. Each call takes logarithmic time. */
export function overlapTest(networks: readonly Cidr[]): (network: Cidr) => boolean {
  const merged = mergeNetworks(networks).map(parseRange);
  const sorted = (family: Family): typeof merged =>
    merged.filter(({ version }) => version === family).sort((a, b) => (a.start < b.start ? -1 : 1));
  const byFamily = { 4: sorted(4), 6: sorted(6) };
  return (network) => {
    const { start, end } = parseRange(network);
    const ranges = byFamily[familyOf(network)];
    let low = 0;
    let high = ranges.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((ranges[middle]?.end ?? start) < start) low = middle + 1;
      else high = middle;
    }
    const firstNotBefore = ranges[low];
    return firstNotBefore !== undefined && firstNotBefore.start <= end;
  };
}

function canonical(networks: readonly string[]): Cidr[] {
  return networks.flatMap((network) => parseCidr(network) ?? []);
}
