// Runs inside a VM of two cores. Usage: ROUNDS. Prints what the second core adds to a hub's rate, as lines of JSON.
import { readFileSync, writeFileSync } from 'node:fs';
import { daemonPid, inLab } from '../measure.ts';
import { sample } from './sample.ts';
import { setUp } from './scene.ts';

/** Larger windows would fill WireGuard's queues, and that delay makes the daemons try Tailscale for a few seconds. */
const LOAD = { title: 'Two clients', figure: 'rate', link: {}, iperf3: '--time 8 --window 64K' } as const;

const busyTicks = () =>
  [...readFileSync('/proc/stat', 'utf8').matchAll(/^cpu\d (.*)/gm)].map(([, ticks]) => {
    const [user, nice, system, , , irq, softirq] = ticks.split(' ').map(Number);
    return user + nice + system + irq + softirq;
  });
const setSecondCore = (isOn: boolean) => writeFileSync('/sys/devices/system/cpu/cpu1/online', isOn ? '1' : '0');

await inLab(async (lab) => {
  const network = await setUp(lab, { clients: 2, loads: [] });
  for (const way of ['wireguard', 'tunnel'] as const) {
    await network.take(way);
    // An emulated daemon is slow, most of all the first time that its code runs, and one that falls behind lets its lease lapse.
    for (const host of way === 'tunnel' ? network.hosts : [])
      await host.sh(`echo -20 >/proc/${await daemonPid(host)}/autogroup`);
    await sample(network, { ...LOAD, iperf3: '--time 15 --bitrate 1M' });
    for (let round = 0; round < Number(process.argv[2]); round++) {
      setSecondCore(false);
      const onOne = await sample(network, LOAD);
      setSecondCore(true);
      const before = busyTicks();
      const onTwo = await sample(network, LOAD);
      const [first, second] = busyTicks().map((ticks, core) => ticks - before[core]);
      const idlerShare = (100 * Math.min(first, second)) / (first + second);
      console.log(JSON.stringify({ way, onOne, gain: onTwo / onOne, idlerShare }));
    }
  }
});
