export type PortRange = readonly [first: number, last: number];

export function formatRange([first, last]: PortRange): string {
  return first === last ? String(first) : `${first}-${last}`;
}

/** The fewest ranges that cover the same ports, in order. */
export function mergeRanges(ranges: readonly PortRange[]): PortRange[] {
  const merged: [number, number][] = [];
  for (const [first, last] of ranges.toSorted((a, b) => a[0] - b[0])) {
    const previous = merged.at(-1);
    if (previous && first <= previous[1] + 1) previous[1] = Math.max(previous[1], last);
    else merged.push([first, last]);
  }
  return merged;
}

export function rangesOf(ports: readonly number[]): PortRange[] {
  return mergeRanges(ports.map((port) => [port, port]));
}
