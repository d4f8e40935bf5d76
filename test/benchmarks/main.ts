import { crowdedHost } from './crowded-host.ts';
import { largeAcls, unprivilegedHub } from './large-tables.ts';
import { onDemand, watching } from './on-demand.ts';
import { impaired, paths } from './paths.ts';
import { failover, routes } from './routes.ts';
import { crowd, idle, peers, starvedHub } from './scale.ts';
import { saturated, throughput, vmThroughput } from './throughput.ts';
import { original, outage, postQuantum, upgrade, vmUpgrade } from './timing.ts';

const BENCHMARKS = {
  upgrade,
  'vm-upgrade': vmUpgrade,
  'post-quantum': postQuantum,
  'on-demand': onDemand,
  watching,
  outage,
  idle,
  peers,
  'starved-hub': starvedHub,
  crowd,
  'crowded-host': crowdedHost,
  'large-acls': largeAcls,
  'unprivileged-hub': unprivilegedHub,
  original,
  throughput,
  'vm-throughput': vmThroughput,
  saturated,
  routes,
  failover,
  paths,
  impaired,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
if (!names.every((name) => Object.hasOwn(BENCHMARKS, name))) {
  console.error(`The benchmarks are: ${Object.keys(BENCHMARKS).join(', ')}.`);
  process.exit(2);
}
console.log('| Figure | Median | Range | Runs |\n| --- | --- | --- | --- |');
for (const name of names) await BENCHMARKS[name]();
