// What needs the real kernel and systemd, beyond the main job that test/vm checks.
import type { Host } from '../lab/host.ts';
import { BOB, connectFiles, expect, expectFailure, FORWARDS, shareLab, test, until } from '../lab/scenario.ts';
import { seenAs, startWeb } from '../lab/web.ts';

let alice: Host;
let bob: Host;
const lab = shareLab(async (lab) => ({ alice, bob } = await lab.pair('cone', 'cone', { vm: true })));

test('DNS goes through systemd-resolved, and leaves with the tunnel', async () => {
  await connectFiles(alice, bob, { DNS: `${BOB}, corp.example, ~routed.example, ~.` });
  await alice.sh('wirescale upgrade bob');
  expect(await alice.sh('resolvectl dns bob')).toContain(BOB);
  expect((await alice.sh('resolvectl domain bob')).split(' ').slice(3).sort()).toEqual([
    'corp.example',
    '~.',
    '~routed.example',
  ]);
  await alice.sh('wirescale down bob');
  expect(await alice.sh('resolvectl dns')).not.toContain(BOB);
  await connectFiles(alice, bob);
});

test('each tunnel has a small unit; stopping it takes the tunnel down, and down removes it', async () => {
  await alice.sh('wirescale upgrade bob');
  expect(await alice.sh('systemctl status autoremove-bob')).toContain('wirescale tunnel bob to bob');
  expect(Number(await alice.sh('systemctl show --value --property=MemoryCurrent autoremove-bob'))).toBeLessThan(
    2 ** 21,
  );
  await alice.sh('systemctl stop autoremove-bob');
  expect([await alice.hasLink('bob'), await bob.hasLink('alice')]).toEqual([false, false]);
  await until(
    "bob's unit to go",
    async () => !(await bob.sh("systemctl list-units --all --plain --no-legend 'autoremove-*'")),
  );
});

test('an exit node works on the kernel, and outlasts a restart of its unit and a stray TERM', async () => {
  await Promise.all([startWeb(lab), connectFiles(alice, bob, { AllowedIPs: '0.0.0.0/0', PostUp: 'true' }, FORWARDS)]);
  await alice.sh('wirescale upgrade bob --persist; wirescale exit-node bob --block-at-boot');
  const state = () => alice.sh('cat /sys/class/net/bob/ifindex /var/lib/wirescale/{exit,recipes}/*.json');
  const before = await state();
  await alice.sh(`systemctl kill --kill-whom=main autoremove-bob
    systemctl restart autoremove-bob; systemctl try-restart autoremove-bob`);
  expect([await state(), await alice.sh('systemctl is-active autoremove-bob'), await seenAs(alice)]).toEqual([
    before,
    'active',
    bob.site.publicAddress,
  ]);
  await alice.sh('systemctl stop autoremove-bob');
  expect([await alice.hasLink('bob'), await seenAs(alice)]).toEqual([false, alice.site.publicAddress]);
});

test('a kernel that lacks a piece of the splice is named by allow, upgrade and doctor', async () => {
  await Promise.all([
    alice.sh('rm /etc/wirescale/bob.conf'),
    bob.sh(`rm /etc/wirescale/alice.conf; echo install act_mirred /bin/false >/etc/modprobe.d/lab.conf`),
  ]);
  expect((await bob.wirescale('allow alice')).stderr).toContain('Warning: The kernel lacks the module act_mirred');
  expectFailure(
    await alice.wirescale('upgrade bob'),
    1,
    'host-unfit',
    /bob says: The kernel lacks the module act_mirred/,
  );
  expect((await bob.wirescale('doctor')).stdout).toMatch(
    /FAIL +Transparent tunnels +The kernel lacks the module act_mirred/,
  );
  await bob.sh('rm /etc/modprobe.d/lab.conf');
});
