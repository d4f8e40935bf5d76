// The daemon's part of `wirescale doctor`. The command itself runs the checks of host-checks.ts.

import { createLocks } from '../../common/async.ts';
import type { Log, Operation } from '../../common/report.ts';
import type { Channel } from '../../protocol/channel.ts';
import type { MessageOf } from '../../protocol/messages.ts';
import type { Pair } from '../../tailnet/identity.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Feature } from '../feature.ts';
import { createDepartures } from './departures.ts';
import type { Finding } from './finding.ts';
import { answerTrial, checkNetwork } from './network-checks.ts';

export interface Doctor extends Feature {
  checkNetwork(peer: string | null, operation: Operation): Promise<Finding[]>;
  answerTrial(channel: Channel, trial: MessageOf<'trial'>): Promise<void>;
}

/** `runsOriginal` says whether a peer that does not answer runs the Python original. */
export function createDoctor(services: Services, runsOriginal: (pair: Pair, log: Log) => Promise<boolean>): Doctor {
  const departures = createDepartures(services);
  const locks = createLocks();
  return {
    plan: departures.plan,
    checkNetwork: (peer, operation) => checkNetwork({ ...services, departures, runsOriginal }, peer, operation),
    answerTrial: (channel, trial) =>
      locks.hold(channel.pair.peer.id, () => answerTrial(services, channel, trial), channel.signal),
  };
}
