import { createRepeatFilter, filtered } from '../common/log-filters.ts';
import type { Log } from '../common/report.ts';
import { createTokenBuckets } from '../common/token-bucket.ts';
import { LOG_LINES_PER_PEER } from '../protocol/limits.ts';
import type { Peer } from '../tailnet/identity.ts';

/** The log for what each peer's calls cause. It is rate-limited, so that no peer can fill the journal. */
export class PeerLogs {
  private readonly mayWrite = createTokenBuckets(LOG_LINES_PER_PEER);
  private readonly repeatFilters = new Map<string, (message: string) => boolean>();

  constructor(private readonly log: Log) {}

  of({ id, name }: Peer): Log {
    return filtered(this.log.child({ peer: name }), () => this.mayWrite(id));
  }

  /** For the attempts that a peer's daemon repeats by itself, whose failures are logged once and then rarely. */
  withoutRepeats(peer: Peer): Log {
    const isNew = this.repeatFilters.get(peer.id) ?? createRepeatFilter();
    this.repeatFilters.set(peer.id, isNew);
    return filtered(this.of(peer), isNew);
  }

  /** The peer's attempt has worked, so its next failure is news again. */
  forgetRepeats({ id }: Peer): void {
    this.repeatFilters.delete(id);
  }
}
