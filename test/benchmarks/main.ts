import { crowdedHost } from './crowded-host.ts';
import { dataPath, twoCores } from './data-path/run.ts';
import { failover } from './failover.ts';
import { largeAcls, unprivilegedHub } from './large-tables.ts';
import { onDemand, watching } from './on-demand.ts';
import { impaired, paths } from './paths.ts';
import { saturated } from './saturated.ts';
import { crowd, idle, peers, starvedHub } from './scale.ts';
import { original, outage, postQuantum, upgrade, vmUpgrade } from './timing.ts';

const BENCHMARKS = {
  'data-path': () => dataPath(),
  'data-path-arm64': () => dataPath('arm64'),
  'data-path-sid': () => dataPath('sid'),
  'two-cores': twoCores,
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
  saturated,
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
