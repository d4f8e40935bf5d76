import type { Bench } from '../features/bench/feature.ts';
import type { Doctor } from '../features/doctor/feature.ts';
import type { ExitNode } from '../features/exit-node/feature.ts';
import type { Feature } from '../features/feature.ts';
import type { OnDemand } from '../features/on-demand/feature.ts';
import type { Pause } from '../features/pause/feature.ts';
import type { Ping } from '../features/ping/feature.ts';
import type { TunnelManager } from '../tunnel/manager.ts';
import type { MeasuringFollower } from '../tunnel/measure/follower.ts';
import type { Services } from '../tunnel/services.ts';
import type { PeerLogs } from './peer-logs.ts';

/** The assembled daemon: the shared services, and the parts that commands and peers' calls go to. */
export interface Daemon extends Services {
  readonly manager: TunnelManager;
  readonly features: readonly Feature[];
  readonly exitNode: ExitNode;
  readonly onDemand: OnDemand;
  readonly pause: Pause;
  readonly ping: Ping;
  readonly bench: Bench;
  readonly doctor: Doctor;
  readonly follower: MeasuringFollower;
  readonly peerLogs: PeerLogs;
}
