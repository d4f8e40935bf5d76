// Sets a transparent tunnel against Tailscale and plain WireGuard, in a VM whose clock counts instructions.
import { writeFile } from 'node:fs/promises';
import { withInnerLab } from '../../lab/inner-lab.ts';
import type { Job } from '../../lab/machine.ts';
import type { Platform } from '../../lab/paths.ts';
import { median, report, round, runs } from '../measure.ts';
import { drawChart } from './chart.ts';
import { SCENES, UNITS } from './loads.ts';
import { WAYS } from './network.ts';

const FOLDER = 'test/benchmarks/data-path';

async function linesOf(job: Job) {
  const { code, stdout, stderr } = await job.ended;
  if (code !== 0) throw new Error(`The benchmark failed in its VM:\n${stdout}${stderr}`);
  return stdout.trim().split('\n');
}

/** SCENES chooses some of them. A run of all, on this machine's own platform, also draws the README's chart. */
export function dataPath(platform?: Platform) {
  const names = process.env.SCENES?.split(',') ?? Object.keys(SCENES);
  if (!names.every((name) => name in SCENES)) throw new Error(`The scenes are: ${Object.keys(SCENES).join(', ')}.`);
  return withInnerLab(`${FOLDER}/guest.ts`, { platform, hasCountedClock: true }, async (start, vm) => {
    console.log(`\n${await vm.sh('uname -srm')}\n`);
    console.log("| Load | Unit | Tailscale | Plain WireGuard | Tunnel | Share of Tailscale's (range) |");
    console.log('| --- | --- | --- | --- | --- | --- |');
    const results = [];
    for (const name of names) {
      const samples = (await linesOf(start(`${runs(3)} ${name}`))).map((line) => JSON.parse(line));
      for (const load of SCENES[name].loads) {
        const [tailscale, wireGuard, tunnel] = WAYS.map((way) =>
          samples.filter((each) => each.title === load.title && each.way === way).map(({ value }) => value),
        );
        const shares = tunnel.map((value, index) => value / tailscale[index]);
        const [share, low, high] = [median(shares), Math.min(...shares), Math.max(...shares)].map((n) => n.toFixed(2));
        const medians = [tailscale, wireGuard, tunnel].map((values) => round(median(values)));
        console.log(
          `| ${load.title} | ${UNITS[load.figure]} | ${medians.join(' | ')} | ${share} (${low} to ${high}) |`,
        );
        if (!SCENES[name].isExperiment && !load.link.hasGroList) results.push({ ...load, share: median(shares) });
      }
    }
    if (!platform && !process.env.SCENES) await writeFile('docs/data-path.svg', drawChart(results));
  });
}

/** A counted clock has one core, so this runs under plain emulation, and compares only kernel paths. */
export function twoCores() {
  return withInnerLab(`${FOLDER}/two-cores.ts`, { cores: 2 }, async (start) => {
    const samples = (await linesOf(start(String(runs(4))))).map((line) => JSON.parse(line));
    for (const way of ['wireguard', 'tunnel']) {
      const figures = (name: string) => samples.filter((each) => each.way === way).map((each) => each[name]);
      report(`Two clients by ${way}: the rate on one core`, figures('onOne'), 'Mbit/s');
      report('On two cores, against that', figures('gain'), 'times');
      report("The idler core's share of the work", figures('idlerShare'), '%');
    }
  });
}
