// Real daemons in virtual time. A test calls `useVirtualTime()` once, and makes a world for each case.
import { onTestFailed } from 'vitest';
import { onTailnetChange } from '../../../src/daemon/wiring.ts';
import { finish, pass } from './clock.ts';
import { Host } from './host.ts';
import { Internet, seeded } from './internet.ts';

export { finish, pass, secondsUntil, suspend, useVirtualTime } from './clock.ts';
export { startBulk, startFlow } from './senders.ts';

export interface WorldOptions {
  /** For `configured`, alice and bob have a peer file for each other. For `transparent`, all accept everyone. */
  kind?: 'configured' | 'transparent' | 'no consent';
  backend?: 'kernel' | 'userspace';
  withCarol?: boolean;
  seed?: number;
  /** Its key pairs take a tenth of the simulation's time, so it is off unless a test is about it. */
  postQuantum?: boolean;
}

export async function world({
  kind = 'configured',
  backend = 'kernel',
  withCarol,
  seed = 1,
  postQuantum,
}: WorldOptions = {}) {
  Math.random = seeded(seed);
  const journal: string[] = [];
  onTestFailed(() => console.error(journal.slice(-200).join('\n')));
  const internet = new Internet();
  const hosts: Host[] = [];
  const [alice, bob, carol] = ['alice', 'bob', ...(withCarol ? ['carol'] : [])].map(
    (name) => new Host(internet, hosts, journal, name),
  );
  for (const [index, host] of hosts.entries()) {
    host.peer = host === alice ? bob : alice;
    host.kernel.backendName = backend;
    const file = { Address: [`10.0.0.${index + 1}/32`], AllowedIPs: ['10.0.0.0/24'] };
    if (kind === 'configured') host.peerFiles[host.peer.name] = file;
    if (kind === 'transparent') host.daemonSettings.accept = ['*'];
    if (!postQuantum) host.daemonSettings['post-quantum'] = 'off';
  }
  await finish(Promise.all(hosts.map((host) => host.start())));

  return {
    ...{ internet, alice, bob, carol, journal },
    /** Tells every daemon that the tailnet has changed, as tailscaled does. */
    announce() {
      for (const host of hosts) if (host.isRunning) onTailnetChange(host.daemon);
    },
    /** Keeps a configured tunnel busy. */
    traffic: (host: Host) => setInterval(() => host.device()?.send('data'), 100),
    /** Drops all that the host's WireGuard sends from its present port. */
    killFlowFrom: (host: Host) => internet.deadPorts.add(host.device()?.listenPort),
  };
}

/** A world in which alice has made her tunnel to bob, and both ends have settled. */
export async function upgraded(options: WorldOptions = {}, settings = {}) {
  const sim = await world(options);
  await finish(sim.alice.upgrade(settings));
  await pass(3);
  return sim;
}
