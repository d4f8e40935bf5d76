import { now } from './async.ts';

export interface Rate {
  readonly burst: number;
  readonly perSecond: number;
}

/** A token bucket. Each call takes one, and says whether there was one to take. */
export function createTokenBucket({ burst, perSecond }: Rate): () => boolean {
  let tokens = burst;
  let at = now();
  return () => {
    tokens = Math.min(burst, tokens + ((now() - at) / 1000) * perSecond);
    at = now();
    return tokens >= 1 && tokens-- > 0;
  };
}

/** One allowance for each key. The keys must be few, as a tailnet's addresses are. */
export function createTokenBuckets(rate: Rate): (key: string) => boolean {
  const buckets = new Map<string, () => boolean>();
  return (key) => {
    const take = buckets.get(key) ?? createTokenBucket(rate);
    buckets.set(key, take);
    return take();
  };
}
