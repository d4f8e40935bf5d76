import type { Splice } from '../routing/model.ts';

/** One step towards the wanted state. */
export interface Change {
  readonly description: string;
  /** The interfaces of the tunnels that need it; none if the whole host does. */
  readonly devices: readonly string[];
  /** Resolves to false if there turned out to be nothing to do. */
  readonly apply: () => Promise<unknown>;
}

export function change(description: string, apply: Change['apply'], ...devices: readonly string[]): Change {
  return { description, apply, devices: devices.filter(Boolean) };
}

/** The tunnels that need the parts of the splice which they all share. */
export function usersOf(splice: Splice | null): string[] {
  return splice ? [...splice.links, ...splice.cutLinks] : [];
}

export function compare<Had, Wanted>(
  present: readonly Had[],
  wanted: readonly Wanted[],
  identify: (item: NoInfer<Had | Wanted>) => string,
): { missing: Wanted[]; stale: Had[] } {
  const unmatched = new Map(wanted.map((item) => [identify(item), item]));
  const stale = present.filter((item) => !unmatched.delete(identify(item)));
  return { missing: [...unmatched.values()], stale };
}
