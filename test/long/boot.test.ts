// Boots among firewalls that start at other times than Debian's.
import type { Host } from '../lab/host.ts';
import { connectFiles, expect, FORWARDS, shareLab, test, until } from '../lab/scenario.ts';
import { seenAs, startWeb, WEB } from '../lab/web.ts';

let alice: Host;
let bob: Host;
let inTheClear: () => Promise<number>;

shareLab(async (lab) => {
  [alice, bob] = await Promise.all([lab.host('alice', 'cone', { vm: true }), lab.host('bob'), startWeb(lab)]);
  await Promise.all([connectFiles(alice, bob, {}, FORWARDS), alice.reachesOverTailnet(bob)]);
  inTheClear = await alice.site.count(`ip daddr ${WEB}`);
});

async function addUnit(name: string, ordering: string, command: string) {
  const service = `[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=/bin/sh -c '${command}'`;
  const unit = `[Unit]\n${ordering}\n${service}\n[Install]\nWantedBy=multi-user.target\n`;
  await alice.write(`/etc/systemd/system/${name}.service`, unit, '644');
  await alice.sh(`systemctl enable --quiet ${name}`);
}

/** It has default dependencies. Where there is a kill switch, it flushes the ruleset well after that was first loaded. */
function addFirewall(ordering: string) {
  const wait =
    '[ ! -e /var/lib/wirescale/exit/role.json ] || { until nft list table inet wirescale; do sleep 1; done; sleep 20; }';
  return addUnit('nftables', ordering, `${wait} >/dev/null; nft "flush ruleset; add table inet host"`);
}

async function bootsWhole() {
  await alice.reboot();
  await alice.run('systemctl is-system-running --wait');
  expect(await alice.sh("journalctl --boot --output=cat | grep -i 'ordering cycle' || true")).toBe('');
  expect(await alice.sh('systemctl is-active nftables sockets.target wirescaled.{socket,service} | uniq')).toBe(
    'active',
  );
  expect(await alice.sh('systemctl show --value --property=ActiveState wirescale-block')).toBe('inactive');
  expect(await alice.sh('nft list tables')).toContain('table inet host');
}

const RED_HAT = 'Wants=network-pre.target\nBefore=network-pre.target';
const exitReturns = () =>
  until('the exit to return', async () => (await seenAs(alice)) === bob.site.publicAddress, 180);

test("installing replaces a unit that made a cycle with Red Hat's nftables.service", async () => {
  await addFirewall(RED_HAT);
  await alice.sh(`sed -i '/^DefaultDependencies/a After=nftables.service\\nBefore=wirescaled.socket' \\
    /usr/local/lib/systemd/system/wirescale-block.service`);
  expect((await alice.run('systemd-analyze verify multi-user.target')).output).toContain('ordering cycle');
  await alice.sh('/opt/lab/clone/install.sh');
  await bootsWhole();
});

test('with --block-at-boot, the whole kill switch is there before the network, although that firewall flushes it', async () => {
  await addFirewall(RED_HAT);
  await addUnit(
    'witness',
    'After=network-pre.target\nBefore=systemd-networkd.service',
    'nft list ruleset >/run/before-network',
  );
  await alice.reachesOverTailnet(bob);
  await alice.sh('wirescale upgrade bob --persist; wirescale exit-node bob --block-at-boot');
  const before = await inTheClear();
  await bootsWhole();
  expect(await alice.sh('cat /run/before-network')).toMatch(/table inet host.*table inet wirescale.*reject/s);
  // The wait for the firewall has ended by itself, not by its timeout.
  const steps = await alice.sh('systemctl show --property=ExecStart wirescale-block');
  expect(steps.match(/code=\w+ ; status=\d+/g)).toEqual(Array(3).fill('code=exited ; status=0'));
  await exitReturns();
  expect(await inTheClear()).toBe(before);
  await alice.sh('systemctl start wirescale-block');
});

test('a firewall that starts after the network makes no cycle either', async () => {
  await addFirewall('After=network.target');
  await bootsWhole();
  await exitReturns();
  expect(await alice.sh('cat /run/before-network')).toMatch(/table inet wirescale.*reject/s);
  await alice.sh('wirescale down bob');
});

test('ifb is loaded only once transparent tunnels are allowed, and then makes the links that modprobe.d asks for', async () => {
  await alice.sh(
    "rm /etc/wirescale/bob.conf; systemctl restart wirescaled; echo 'options ifb numifbs=1' >/etc/modprobe.d/zz-ifb.conf",
  );
  expect(await alice.succeeds('test -e /sys/module/ifb')).toBe(false);
  await alice.sh('wirescale allow bob');
  expect([await alice.hasLink('ifb0'), await alice.hasLink('ifb1')]).toEqual([true, false]);
});
