import type { Host } from '../lab/host.ts';
import { connectFiles, expect, remember, shareLab, test, until } from '../lab/scenario.ts';

let alice: Host;
let bob: Host;
const lab = shareLab(async (lab) => ({ alice, bob } = await lab.pair()));

async function doctor(args = '') {
  const { code, stdout } = await alice.wirescale(`doctor ${args} --json`);
  const { findings } = JSON.parse(stdout);
  return { code, findings, failures: findings.filter(({ status }) => status === 'failure') };
}

test('a sound host gets only warnings, is left unchanged, and has nothing private printed', async () => {
  const PrivateKey = await alice.sh('wg genkey');
  await connectFiles(alice, bob, { PrivateKey });
  const asBefore = await remember(alice, bob);
  const { code, findings } = await doctor('bob');
  expect(code).toBe(0);
  expect(findings.filter(({ status }) => status !== 'ok').map(({ check }) => check)).toEqual(['WireGuard', 'Units']);
  expect(findings.slice(-4).map(({ check }) => check)).toEqual(['ACL', 'Peer', 'Consent', 'Punch']);
  const report = await alice.sh('wirescale doctor bob');
  for (const secret of [PrivateKey, alice.site.publicAddress, bob.site.publicAddress, 'lab.example'])
    expect(report).not.toContain(secret);
  await asBefore();
  expect((await alice.run('setpriv --reuid=nobody --regid=nogroup --clear-groups wirescale doctor')).code).toBe(0);
});

test('its JSON has versions and the last log lines, and nothing private', async () => {
  await connectFiles(alice, bob, { PostUp: 'echo swordfish' });
  await alice.sh('wirescale upgrade bob; wirescale down bob');
  await connectFiles(alice, bob);
  const { stdout } = await alice.wirescale('doctor --json');
  const { versions, log } = JSON.parse(stdout);
  expect(versions).toMatchObject({ daemon: versions.wirescale, tailscale: expect.stringMatching(/^1\.\d+/) });
  expect(log.join('\n')).toMatch(/Found a direct path to \(public address\).*PostUp hook: \(hidden\)/s);
  for (const secret of ['swordfish', bob.site.publicAddress]) expect(stdout).not.toContain(secret);
});

test('it warns of a peer file that is named after no peer', async () => {
  await alice.sh('cd /etc/wirescale; cp bob.conf wg0.conf; cp bob.conf bbo.conf');
  const { findings } = await doctor().finally(() => alice.sh('rm /etc/wirescale/{wg0,bbo}.conf'));
  expect(findings.filter(({ check }) => check === 'Files')).toMatchObject([
    {
      status: 'warning',
      detail: expect.stringMatching(/bbo\.conf.*never be used/),
      fix: expect.stringContaining('bob.conf'),
    },
    { status: 'warning', detail: expect.stringMatching(/wg0\.conf.*never be used/) },
  ]);
});

test('it names the MTU of a path that silently drops large datagrams, and warns that it is too narrow', async () => {
  await alice.site.drop('meta l4proto udp ip length > 1300');
  const { code, findings } = await doctor('bob').finally(() => alice.site.repair());
  expect([code, findings.at(-1)]).toMatchObject([
    0,
    { check: 'Punch', status: 'warning', detail: expect.stringMatching(/MTU of 1300\..*needs 1340/) },
  ]);
});

const on = (script: string) => () => alice.sh(script);
const port642 = () => alice.succeeds(`timeout 1 bash -c ': </dev/tcp/${bob.tailnetAddress}/642'`);
const restoreFiles = () => connectFiles(alice, bob);

/** How to break the host and how to repair it; the check that must fail, and its words. */
const FAULTS = {
  'Tailscale switched off': [
    on('tailscale down'),
    () => alice.logIn().then(() => alice.reachesOverTailnet(bob)),
    'Tailscale',
    /switched off.*tailscale up/,
  ],
  'no WireGuard': [
    on('chmod a-x /usr/bin/wireguard-go'),
    on('chmod a+x /usr/bin/wireguard-go'),
    'WireGuard',
    /modprobe/,
  ],
  'no daemon': [on('wirescale daemon stop'), () => alice.startDaemon(), 'Daemon', /not running.*systemctl start/],
  'a misspelt key': [() => connectFiles(alice, bob, { Adress: 1 }), restoreFiles, 'Files', /bob\.conf:3.*did you mean/],
  'a file that anyone can write': [on('chmod 666 /etc/wirescale/bob.conf'), restoreFiles, 'Files', /chmod go-w/],
  'no nft': [on('mv /usr/sbin/nft /run/'), on('mv /run/nft /usr/sbin/'), 'Firewall', /nftables/],
  'DNS with no tool': [() => connectFiles(alice, bob, { DNS: '10.0.0.1' }), restoreFiles, 'DNS', /openresolv/],
  "another VPN's catch-all rule": [
    on('ip rule add not fwmark 7 lookup 7 priority 99'),
    on('ip rule delete priority 99'),
    'Rules',
    /rule 99.*above 6000/,
  ],
  'strict rp_filter that cannot see marks': [
    on(
      'cd /proc/sys/net/ipv4/conf/all; echo 1 >rp_filter; echo 0 >src_valid_mark; mount --bind -o ro src_valid_mark src_valid_mark',
    ),
    on('cd /proc/sys/net/ipv4/conf/all; umount src_valid_mark; echo 0 >rp_filter; echo 1 >src_valid_mark'),
    'rp_filter',
    /src_valid_mark=1/,
  ],
  'UDP blocked': [() => alice.site.drop('udp dport 3478'), () => alice.site.repair(), 'NAT', /no answer.*Let UDP out/],
  'an ACL in the way': [
    () => lab.control.allowOnly(bob, 22).then(() => until('the ACL', async () => !(await port642()))),
    () => lab.control.edit(bob, { Filter: null }).then(() => until('the ACL to go', port642)),
    'Call',
    /"dst":\["100\.64\.0\.\d:642"\]/,
  ],
  "this host's own firewall": [
    on(
      `nft 'table inet strict { chain out { type filter hook output priority 0; tcp dport 642 reject with tcp reset; }; }'`,
    ),
    on('nft delete table inet strict'),
    'Call',
    /own firewall.*TCP port 642/,
  ],
  'no daemon on the peer': [
    () => bob.sh('wirescale daemon stop'),
    () => bob.startDaemon(),
    'Peer',
    /No wirescale daemon/,
  ],
  'no consent': [() => bob.sh('rm /etc/wirescale/alice.conf'), restoreFiles, 'Consent', /Create .*alice\.conf on bob/],
  'no path': [() => alice.site.drop('udp length 30'), () => alice.site.repair(), 'Punch', /no direct path/],
} as const;

test.for(Object.keys(FAULTS))('it names %s, with the fix', async (name) => {
  const [spoil, repair, check, words] = FAULTS[name];
  await spoil();
  const { code, failures } = await doctor(['Call', 'Peer', 'Consent', 'Punch'].includes(check) ? 'bob' : '').finally(
    repair,
  );
  expect(code).toBe(1);
  expect(failures.filter((failure) => failure.check === check).map(({ detail, fix }) => `${detail} ${fix}`)).toEqual([
    expect.stringMatching(words),
  ]);
});

test("a firewall on the peer is named by the peer's own doctor, and an ACL is not taken for one", async () => {
  const firewallOfBob = async () =>
    JSON.parse((await bob.wirescale('doctor --json')).stdout).findings.find(({ check }) => check === 'Firewall');
  expect(await firewallOfBob()).toMatchObject({ status: 'ok' });
  await bob.nft('table inet strict { chain input { type filter hook input priority 0; tcp dport 642 drop; }; }');
  expect((await doctor('bob')).failures).toMatchObject([
    { check: 'Call', fix: expect.stringContaining('doctor" on bob') },
  ]);
  expect(await firewallOfBob()).toMatchObject({
    status: 'failure',
    detail: expect.stringContaining(alice.tailnetAddress),
  });
  await bob.sh('nft delete table inet strict');
  await alice.sh('wirescale peers');
  expect(await firewallOfBob()).toMatchObject({ status: 'ok' });
});
