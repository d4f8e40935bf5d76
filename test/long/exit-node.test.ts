import type { Host } from '../lab/host.ts';
import { ALICE, connectFiles, expect, FORWARDS, shareLab, test, until } from '../lab/scenario.ts';
import { CONTROL_NAME, RESOLVER, seenAs, startResolver, startWeb, WEB } from '../lab/web.ts';

let alice: Host;
let bob: Host;
let resolver: Awaited<ReturnType<typeof startWeb>>;
let lanResolver: typeof resolver;
let inTheClear: () => Promise<number>;

shareLab(async (lab) => {
  [alice, bob, resolver] = await Promise.all([
    lab.host('alice', 'cone', { vm: true, tailscale: false }),
    lab.host('bob'),
    startWeb(lab),
  ]);
  const router = `${alice.site.lan}.1`;
  lanResolver = await startResolver(alice.site.router, router);
  await alice.sh(
    `echo DNS=${router} >>/etc/systemd/network/lan.network; networkctl reload; networkctl reconfigure eth0; ufw --force enable; systemctl enable --quiet ufw`,
  );
  alice.loginServer = `http://${CONTROL_NAME}:8080`;
  await alice.startTailscaled();
  await alice.logIn('--accept-dns');
  await alice.reachesOverTailnet(bob);
  inTheClear = await alice.site.count(`ip daddr ${WEB}`);
});

const resolve = async (name: string) => (await alice.run(`getent ahostsv4 ${name}`)).stdout.split(' ')[0];

test('the iptables options get past ufw, and its reload', async () => {
  await connectFiles(alice, bob, { 'iptables-accept': true, ...FORWARDS }, { AllowedIPs: [ALICE, WEB] });
  await bob.sh('wirescale upgrade alice');
  await alice.sh('ufw disable; ufw --force enable');
  await until('traffic through alice', async () => (await seenAs(bob)) === alice.site.publicAddress);
  expect((await bob.run(`socat -u /dev/null TCP:${ALICE}:1,connect-timeout=3`)).stderr).toContain('refused');
  await bob.sh('wirescale down alice');
});

test('nothing leaks through a restart of systemd-networkd, and systemd-resolved asks only through the exit', async () => {
  await connectFiles(alice, bob, { DNS: RESOLVER }, FORWARDS);
  await alice.sh('wirescale upgrade bob --persist; wirescale exit-node bob --block-at-boot');
  const before = await inTheClear();
  const ping = alice.start(`exec ping -q -i 0.02 ${WEB}`);
  await alice.sh('systemctl restart systemd-networkd');
  await until('the exit to work', async () => (await seenAs(alice)) === bob.site.publicAddress);
  await until('DNS to work', async () => (await resolve('one.example')) === WEB);
  expect(await resolve('bob.lab.example')).toBe(bob.tailnetAddress);
  await ping.stop();
  expect([resolver.whoAskedFor('one.example'), lanResolver.whoAskedFor('one.example')]).toEqual([
    [bob.site.publicAddress],
    [],
  ]);
  expect(await inTheClear()).toBe(before);
});

test('after a reboot, traffic is blocked from the start, and the exit returns through a control server given by name', async () => {
  const eager = `[Service]\nExecStart=ping -i 0.05 ${WEB}\nRestart=always\nRestartSec=0.1\n[Unit]\nStartLimitIntervalSec=0\n[Install]\nWantedBy=multi-user.target\n`;
  await alice.write('/etc/systemd/system/eager.service', eager, '644');
  await alice.sh('systemctl enable --quiet eager');
  const before = await inTheClear();
  await alice.reboot();
  await until('the exit to return', async () => (await seenAs(alice)) === bob.site.publicAddress, 180);
  expect([await inTheClear(), await alice.sh('systemctl is-active eager || true')]).toEqual([
    before,
    expect.stringMatching(/^activ/),
  ]);

  await alice.sh('systemctl disable --now --quiet eager; wirescale down bob');
  expect([await seenAs(alice), await resolve('two.example')]).toEqual([alice.site.publicAddress, WEB]);
});

test('with firewalld, the warning has the commands that make the options work', async () => {
  await alice.sh('ufw disable; systemctl start firewalld; firewall-cmd --state');
  await connectFiles(alice, bob, { 'iptables-accept': true, ...FORWARDS }, { AllowedIPs: [ALICE, WEB] });
  const { stderr } = await alice.wirescale('upgrade bob');
  expect(await seenAs(bob)).toBeUndefined();
  await alice.sh(/run: (.*)/.exec(stderr)[1]);
  await until('traffic through alice', async () => (await seenAs(bob)) === alice.site.publicAddress);
});
