// systemd itself works out a boot, with our units among those that hosts have. That takes no root, and starts nothing.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { scratchFolder } from './scratch.ts';

const SYSTEMD = '/lib/systemd/systemd';
const OURS = ['wirescaled.socket', 'wirescaled.service', 'wirescale-block.service'];
const EARLY = 'DefaultDependencies=no';
const BEFORE_NETWORK = 'Wants=network-pre.target\nBefore=network-pre.target';
const FIREWALLS = ['nftables', 'firewalld', 'iptables', 'ufw', 'netfilter-persistent'].map((name) => `${name}.service`);

/** The order of bootup(7), with a network manager that starts as early as systemd-networkd. */
const HOST = {
  'local-fs.target': EARLY,
  'sysinit.target': `${EARLY}\nWants=local-fs.target\nAfter=local-fs.target`,
  'sockets.target': `${EARLY}\nWants=wirescaled.socket`,
  'basic.target': `${EARLY}\nWants=sockets.target\nRequires=sysinit.target\nAfter=sysinit.target sockets.target`,
  'network-pre.target': '',
  'network.target': 'After=network-pre.target',
  'manager.service': `${EARLY}\nAfter=network-pre.target\nWants=network.target\nBefore=network.target`,
  'tailscaled.service': 'After=network-pre.target',
};

async function planBoot(others: Record<string, string>) {
  const folder = scratchFolder();
  const units = { ...HOST, ...others };
  const wanted = `Wants=${[...Object.keys(units), ...OURS].join(' ')}`;
  for (const [name, lines] of Object.entries({ ...units, 'multi-user.target': wanted })) {
    const service = name.endsWith('.service') ? '[Service]\nExecStart=/bin/true\n' : '';
    writeFileSync(`${folder}/${name}`, `[Unit]\n${lines}\n${service}`);
  }
  for (const name of OURS) writeFileSync(`${folder}/${name}`, readFileSync(`systemd/${name}`));
  // systemd refuses to run this test as root.
  await execa('chmod', ['-R', 'a+rX', folder]);
  const { all } = await execa(SYSTEMD, ['--test', '--system', '--unit=multi-user.target', '--log-target=console'], {
    env: { SYSTEMD_UNIT_PATH: folder },
    all: true,
    ...(process.getuid() === 0 && { uid: 65534, gid: 65534 }),
  });
  return { cycles: all.match(/.*ordering cycle.*/gi) ?? [], started: all.match(/(?<=Action: )\S+(?= -> start)/g) };
}

const firewalls = (lines: string) => Object.fromEntries(FIREWALLS.map((name) => [name, lines]));

test.skipIf(!existsSync(SYSTEMD)).for(
  Object.entries({
    'have default dependencies, as in the Red Hat family': firewalls(BEFORE_NETWORK),
    'have none, as in Debian': firewalls(`${EARLY}\nAfter=local-fs.target\n${BEFORE_NETWORK}`),
    'start after the network': firewalls('After=network.target'),
    'start after Tailscale': firewalls('After=tailscaled.service'),
    'are early, and cloud-init needs the network before sysinit.target': {
      ...firewalls(`${EARLY}\n${BEFORE_NETWORK}`),
      'cloud-init.service': `${EARLY}\nAfter=manager.service\nBefore=sysinit.target`,
    },
  }),
)('a boot has no ordering cycle if the firewalls %s', async ([, units]) => {
  expect(await planBoot(units)).toEqual({ cycles: [], started: expect.arrayContaining([...OURS, ...FIREWALLS]) });
});
