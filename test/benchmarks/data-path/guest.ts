// Runs inside the VM. Usage: ROUNDS SCENE... Prints a line of JSON for each sample.
import { inLab } from '../measure.ts';
import { SCENES } from './loads.ts';
import { WAYS } from './network.ts';
import { sample } from './sample.ts';
import { setUp } from './scene.ts';

const [rounds, ...names] = process.argv.slice(2);
for (const scene of names.map((name) => SCENES[name])) {
  await inLab(async (lab) => {
    const network = await setUp(lab, scene);
    for (let round = 0; round < Number(rounds); round++) {
      for (const way of round % 2 ? WAYS.toReversed() : WAYS) {
        await network.take(way);
        // A way's first load pays for its handshakes and buffers. iperf3 3.22 hangs here if it is given --bytes.
        await sample(network, { ...scene.loads[0], iperf3: '--time 1 --bitrate 4M' });
        for (const load of scene.loads)
          console.log(JSON.stringify({ title: load.title, way, value: await sample(network, load) }));
      }
    }
  });
}
