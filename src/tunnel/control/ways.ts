/** The two directions of a tunnel, as seen from this host. */
export const WAYS = ['out', 'in'] as const;
export type Way = (typeof WAYS)[number];
export type BothWays<T> = Readonly<Record<Way, T>>;

export function bothWays<T>(valueFor: (way: Way) => T): BothWays<T> {
  return { out: valueFor('out'), in: valueFor('in') };
}
