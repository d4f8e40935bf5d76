// `auto` in daemon.ini: keeps a transparent tunnel to every peer that matches, unless root has taken it down.

import { createAlarm, now, sleep } from '../../common/async.ts';
import { Backoff } from '../../common/backoff.ts';
import { ASK_HOLDING_PEER_MS, AUTO } from '../../common/durations.ts';
import { toWirescaleError } from '../../common/errors.ts';
import { orLog, ownOperation, reportQuietly } from '../../common/report.ts';
import { selects } from '../../config/selectors.ts';
import { couldRunWirescale, type Peer } from '../../tailnet/identity.ts';
import { findPeer, refTo } from '../../tailnet/tailnet.ts';
import { describeHold } from '../../tunnel/negotiate/consent.ts';
import type { Upgrades } from '../../tunnel/negotiate/upgrades.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Feature } from '../feature.ts';

const UPGRADES_AT_ONCE = 8;

export function createAuto(services: Services, upgrades: Upgrades): Feature {
  const { settings, tailnet, registry, tasks, log } = services;
  const alarm = createAlarm();
  /** For the peers whose last upgrade failed, by node ID. */
  const retries = new Map<string, Backoff>();

  async function upgrade(peer: Peer): Promise<void> {
    const operation = ownOperation(log, tasks.signal, reportQuietly);
    try {
      await upgrades.initiate(await findPeer(tailnet, refTo(peer)), { settings: {}, isAutomatic: true }, operation);
      retries.delete(peer.id);
    } catch (error) {
      const { code, message, hint } = toWirescaleError(error);
      const isWorthSaying = !retries.has(peer.id) && code !== 'peer-has-no-daemon' && code !== 'peer-blocked';
      const requestLog = log.child({ request: operation.id, peer: peer.name, errorCode: code });
      requestLog[isWorthSaying ? 'info' : 'debug'](`Not upgrading ${peer.name} for now: ${message} ${hint}`);
      const retry = retries.get(peer.id) ?? new Backoff(AUTO.retry);
      retry.fail(now());
      if (code === 'tunnel-ended') retry.readyAt = Math.min(retry.readyAt, now() + ASK_HOLDING_PEER_MS);
      retries.set(peer.id, retry);
    }
  }

  function needsTunnel(peer: Peer): boolean {
    const hasTunnel = registry.withPeer(peer.id).some(({ lifespan }) => lifespan === 'lasting');
    return couldRunWirescale(peer) && selects(settings().auto, peer) && !hasTunnel && !describeHold(services, peer.id);
  }

  /** Gives the number of nodes that it looked at. */
  async function upgradeMatching(): Promise<number> {
    const { peers } = settings().auto.length > 0 ? await tailnet.everyone() : { peers: [] };
    const needy = peers.filter(needsTunnel);
    // A peer that goes offline starts afresh, since it may come back with the daemon installed.
    const needyIds = new Set(needy.map(({ id }) => id));
    for (const id of retries.keys()) if (!needyIds.has(id)) retries.delete(id);
    const queue = needy.filter(({ id }) => now() >= (retries.get(id)?.readyAt ?? 0));
    async function work(): Promise<void> {
      for (let peer = queue.shift(); peer && !tasks.signal.aborted; peer = queue.shift()) await upgrade(peer);
    }
    await Promise.all(Array.from({ length: UPGRADES_AT_ONCE }, work));
    return peers.length;
  }

  async function keepUpgrading(): Promise<void> {
    const { leastMs, perNodeMs, longestMs } = AUTO.listing;
    for (;;) {
      const nodes = (await upgradeMatching().catch(orLog(log, 'list the peers for "auto"'))) ?? 0;
      await sleep(Math.max(leastMs, nodes * perNodeMs), tasks.signal);
      const pauses = [...retries.values()].map(({ readyAt }) => readyAt - now());
      await alarm.sleep(Math.min(longestMs, ...pauses), tasks.signal);
    }
  }

  return {
    start() {
      registry.onChange(alarm.ring);
      tasks.run(keepUpgrading);
    },
    onTailnetChange: alarm.ring,
    onReload() {
      retries.clear();
      alarm.ring();
    },
  };
}
