import { execa } from 'execa';
import type { Host } from '../lab/host.ts';
import { joinSites, largeFilter } from '../lab/routes.ts';
import { sleep, until } from '../lab/until.ts';
import { seenAs } from '../lab/web.ts';
import { cpuSeconds, daemonPid, inLab, repeat, report, runs, seconds } from './measure.ts';

const FILTERS = {
  '3,000 sources and 3,000 destinations': largeFilter(3000),
  'the same with a port for each destination': largeFilter(3000, (index) => 79 + index),
  '9,990 of each, which is near the limit': largeFilter(9990),
};

const peakMemory = async (host: Host, pid: string) =>
  Number(await host.sh(`awk '/VmHWM/ { print $2 }' /proc/${pid}/status`)) / 1024;

/** What an upgrade costs a router's new daemon, with the runs of nft, when one ACL rule is that large. */
export function largeAcls() {
  return inLab(async (lab) => {
    const { alice, bob } = await lab.transparentPair();
    const { here, there } = await joinSites(lab, alice, bob);
    for (const [name, filter] of Object.entries(FILTERS)) {
      await lab.control.setFilter(bob, filter);
      const samples = await repeat(runs(3), async () => {
        await bob.restartDaemon();
        const pid = await daemonPid(bob);
        const cpu = await cpuSeconds(bob, pid, async () => {
          await alice.sh('wirescale upgrade bob');
          await bob.awaitTunnel('alice', 'up');
        });
        await until('the device to connect', () => seenAs(here.device, there.address));
        const idle = 25 * (await cpuSeconds(bob, pid, () => sleep(4000)));
        const memory = await peakMemory(bob, pid);
        await alice.sh('wirescale down bob');
        return { cpu, idle, memory };
      });
      const figures = (figure: string) => samples.map((sample) => sample[figure]);
      report(`The daemon's CPU for an upgrade, ${name}`, figures('cpu'), 's');
      report('Its CPU afterwards', figures('idle'), '% of a core');
      report('Its peak memory', figures('memory'), 'MB');
    }
  });
}

/** A hub in a user namespace has a transparent tunnel to each of many real hosts, and loses its table. */
export function unprivilegedHub() {
  return inLab(async (lab) => {
    const [hub, site] = await Promise.all([lab.host('hub', 'cone', { unprivileged: true }), lab.site('cone')]);
    const leaves: Host[] = [];
    while (leaves.length < Number(process.env.PEERS ?? 100)) {
      const batch = [1, 2, 3, 4, 5].map(async (offset) => {
        const leaf = await lab.host(`leaf${leaves.length + offset}`, site);
        await Promise.all([leaf.sh('wirescale allow hub'), hub.reachesOverTailnet(leaf)]);
        return leaf;
      });
      leaves.push(...(await Promise.all(batch)));
    }
    // A real hub has a processor of its own. Only the machine's own root can give it that priority.
    const ids = `${await daemonPid(hub)} ${await hub.sh('pidof tailscaled')}`;
    const raise = `for id in ${ids}; do echo -20 > /proc/$id/autogroup; done`;
    await execa('nsenter', ['--mount', '--target', String(hub.machine.process.pid), 'sh', '-ec', raise]);
    const allUp = () =>
      until(
        'every tunnel to be up',
        async () =>
          (await hub.tunnels()).filter(({ state }) => state === 'up').length === leaves.length || sleep(1000, false),
        300,
      );
    const upgrade = () => hub.sh(`wirescale upgrade ${leaves.map(({ name }) => name).join(' ')}`).then(allUp);
    report(`Upgrading ${leaves.length} peers from a user namespace`, [await seconds(upgrade)], 's');
    const hasGate = async () => (await hub.succeeds('nft list chain inet wirescale gate')) || sleep(200, false);
    const times = await repeat(runs(3), async () => {
      await hub.sh('nft delete table inet wirescale');
      const time = await seconds(() => until('the table to be back', hasGate, 120));
      await allUp();
      for (const leaf of [leaves[0], leaves.at(-1)]) {
        await until(`${leaf.name}'s pings to ride`, async () => {
          const before = await leaf.wireGuardBytes('hub');
          const isAnswered = await leaf.succeeds(`ping -q -c 20 -i 0.01 -w 3 -s 1000 ${hub.tailnetAddress}`);
          return isAnswered && (await leaf.wireGuardBytes('hub')) - before > 40_000;
        });
      }
      return time;
    });
    report('Loading their table afresh', times, 's');
  });
}
