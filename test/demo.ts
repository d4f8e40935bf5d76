import type { Host } from './lab/host.ts';
import { Lab } from './lab/lab.ts';
import { BOB } from './lab/peer-files.ts';

async function show(host: Host, command: string) {
  const { code, output } = await host.run(command);
  console.log(`\n${host.name}# ${command}\n${output.trimEnd()}`);
  if (code !== 0) process.exitCode = 1;
}

const lab = new Lab();
try {
  console.log('Starting a tailnet and two hosts, each behind its own NAT...');
  await lab.open();
  const { alice } = await lab.pair('cone', 'cone', { vm: process.argv.includes('--vm') });
  await show(alice, 'cat /etc/wirescale/bob.conf');
  await show(alice, 'wirescale upgrade bob');
  await show(alice, 'wirescale status');
  await show(alice, `ping -c 3 -i 0.2 ${BOB}`);
  await show(alice, 'wirescale down bob');
} finally {
  await lab.close();
}
