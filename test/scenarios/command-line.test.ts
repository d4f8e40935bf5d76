// The command line, as a new user would try it.
import { afterEach } from 'vitest';
import { version } from '../../package.json';
import type { Host } from '../lab/host.ts';
import { connectFiles, expect, expectFailure, FORWARDS, shareLab, test } from '../lab/scenario.ts';

let alice: Host;
let bob: Host;
let carol: Host;
shareLab(async (lab) => {
  [{ alice, bob }, carol] = await Promise.all([lab.transparentPair(), lab.host('carol')]);
  await Promise.all([carol.sh('wirescale allow alice'), alice.reachesOverTailnet(carol)]);
});
afterEach(async () => {
  await alice.sh('wirescale down --all');
  await Promise.all([alice, bob].map((host) => host.sh('rm -f /etc/wirescale/*.conf')));
});

const interfaces = async (names = '') =>
  JSON.parse(await alice.sh(`wirescale status ${names} --json`))
    .tunnels.map((tunnel) => tunnel.interface)
    .sort();

test('up, version, and status and down with several names', async () => {
  expect(await alice.sh('wirescale version')).toBe(`wirescale ${version}`);
  await alice.sh('wirescale up bob carol');
  expect([await interfaces('carol'), await interfaces(`carol ${bob.tailnetAddress}`)]).toEqual([
    ['carol'],
    ['bob', 'carol'],
  ]);
  expectFailure(await alice.wirescale('down bob carl'), 2, 'no-such-tunnel', /"carl".*Did you mean carol\?/);
  expect(await interfaces()).toEqual(['bob', 'carol']);
  expect(JSON.parse(await alice.sh('wirescale down bob carol bob --json')).removed).toEqual(['bob', 'carol']);
  expect(await interfaces('bob')).toEqual([]);
});

test('down takes any name or address of the peer', async () => {
  const { DNSName, TailscaleIPs } = await alice.viewOf(bob);
  for (const name of [...TailscaleIPs, DNSName, 'BOB']) {
    await alice.sh('wirescale upgrade bob -i wg7');
    expect(JSON.parse(await alice.sh(`wirescale down ${name} --json`)).removed).toEqual(['wg7']);
  }
});

test('status and doctor fit a terminal of 80 columns, and lose nothing', async () => {
  await alice.sh('wirescale upgrade bob');
  const output = await alice.sh(
    `script -qec 'stty cols 80; export NO_COLOR=1; wirescale status; wirescale doctor' /dev/null`,
  );
  expect(output.split(/\r?\n/).filter((line) => line.length > 80)).toEqual([]);
  expect(output).toContain((await alice.tunnel('bob')).endpoint);
  expect(output).toContain('Transparent tunnels');
});

test('upgrade says what it did not apply to a tunnel that is up', async () => {
  const unapplied = async (args: string) =>
    /not applied: (.*?)\. To apply it, run "wirescale down bob"/.exec(
      (await alice.wirescale(`upgrade bob ${args}`)).stderr,
    )?.[1];
  await alice.sh('wirescale upgrade bob');
  expect([await unapplied(''), await unapplied('--persist'), await unapplied('-i wg7')]).toEqual([
    undefined,
    undefined,
    'interface',
  ]);
  await connectFiles(alice, bob);
  expect(await unapplied('')).toBe('the peer file');

  await alice.sh('wirescale down bob; wirescale upgrade bob --recover-tries 9');
  expect([await unapplied(''), await unapplied('--iptables-accept')]).toEqual([undefined, 'iptables-accept']);
  await connectFiles(alice, bob, { MTU: 1300 });
  expect(await unapplied('')).toBe('MTU');
});

test('exit-node off goes direct again', async () => {
  await connectFiles(alice, bob, {}, FORWARDS);
  await alice.sh(`wirescale upgrade bob; wirescale exit-node ${bob.tailnetAddress}`);
  expect(await alice.sh('wirescale exit-node --status')).toBe('bob');
  expect(await alice.sh('wirescale exit-node off')).toContain('deactivated');
  expect(await alice.sh('wirescale exit-node --status')).toBe('');
});

test('allow warns of a selector that matches nobody, and takes an address', async () => {
  expect(await alice.wirescale('allow bbo')).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/"bbo" in "accept" matches no node .* Did you mean bob\?/),
  });
  expect(await alice.wirescale(`allow ${carol.tailnetAddress}`)).toMatchObject({
    stdout: expect.stringMatching(/^carol may/),
    stderr: expect.not.stringContaining('carol'),
  });
  expect(await alice.sh(`wirescale disallow bbo ${carol.tailnetAddress}`)).toMatch(/^Nobody/);
});

test.for([
  ['upgrade nobody', 'unknown-peer'],
  ['down', 'usage'],
  ['status --nonsense', 'usage'],
])('"%s --json" gives its error as JSON too', async ([args, code]) => {
  const { stdout, stderr } = await alice.wirescale(`${args} --json`);
  const { error } = JSON.parse(stdout);
  expect(error).toEqual({ code, message: expect.any(String), hint: expect.any(String) });
  expect(stderr).toContain(error.message);
});
