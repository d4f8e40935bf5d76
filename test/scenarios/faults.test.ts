// The host, tailscaled or a peer misbehaves. Each request ends explained and undone, and the daemon lives on.
import { afterEach, beforeEach } from 'vitest';
import type { Host } from '../lab/host.ts';
import { CLONE } from '../lab/paths.ts';
import {
  BOB,
  connectFiles,
  expect,
  expectFailure,
  FORWARDS,
  remember,
  shareLab,
  sleep,
  test,
  until,
} from '../lab/scenario.ts';

let alice: Host;
let bob: Host;
let mallory: Host;
shareLab(async (lab) => {
  [{ alice, bob }, mallory] = await Promise.all([lab.pair(), lab.host('mallory', 'cone', { daemon: false })]);
  await mallory.reachesOverTailnet(alice);
});

let asBefore: () => Promise<void>;
beforeEach(async () => {
  await connectFiles(alice, bob);
  asBefore = await remember(alice, bob);
});
afterEach(async () => {
  await asBefore();
  expect(await alice.log()).not.toContain('[internal]');
});

const HOST_FAULTS = {
  'a full /run': [
    'mkdir -p /run/wirescale/tunnels; mount -t tmpfs -o size=4k tmpfs /run/wirescale/tunnels; head -c 4096 /dev/zero >/run/wirescale/tunnels/x',
    'umount /run/wirescale/tunnels',
    /write \/run\/wirescale.*ENOSPC/,
  ],
  'a read-only /var/lib': [
    'mkdir -p /var/lib/wirescale; mount -t tmpfs -o ro tmpfs /var/lib/wirescale',
    'umount /var/lib/wirescale',
    /EROFS/,
  ],
  'a read-only sysctl': [
    'mount --bind -o ro /proc/sys/net/ipv4/ip_forward{,}',
    'umount /proc/sys/net/ipv4/ip_forward',
    /set a sysctl.*EROFS/,
  ],
  'a netlink error': [
    'sysctl -q net.ipv6.conf.default.disable_ipv6=1',
    'sysctl -q net.ipv6.conf.default.disable_ipv6=0',
    /add address fd00::1.*EACCES/,
  ],
  'a missing program': ['mv /usr/sbin/nft /run/', 'mv /run/nft /usr/sbin/', /nft is not installed/],
  'a failing program': [
    'mount --bind /usr/bin/false /usr/bin/wireguard-go',
    'umount /usr/bin/wireguard-go',
    /wireguard-go failed/,
  ],
} as const;

test.for(Object.keys(HOST_FAULTS))('%s', async (name) => {
  const [spoil, repair, words] = HOST_FAULTS[name];
  await connectFiles(
    alice,
    bob,
    { Address: '192.168.3.1, fd00::1', ...FORWARDS },
    { AllowedIPs: '192.168.3.1, fd00::1' },
  );
  await alice.sh(spoil);
  const job = await alice.wirescale('upgrade bob');
  await alice.sh(repair);
  expectFailure(job, 1, 'host-failure', words);
});

test("a refusal over netlink has the kernel's own words", async () => {
  const [spoil, repair] = HOST_FAULTS['a netlink error'];
  // Unlike an address, a route gets such words from older kernels too.
  await connectFiles(alice, bob, { AllowedIPs: `${BOB}, fd00::2` });
  await alice.sh(spoil);
  const job = await alice.wirescale('upgrade bob');
  await alice.sh(repair);
  expectFailure(job, 1, 'host-failure', /fd00::2.*\(EACCES\): IPv6 is disabled on nexthop device\. /);
});

test.for([
  ['garbage', "SYSTEM:'head -c 300 /dev/urandom'", /Cannot use tailscaled/],
  [
    'the wrong JSON',
    "SYSTEM:'read request; cat /run/reply'",
    /does not understand tailscaled of unknown version: status has an unknown form/,
  ],
  ['silence', "SYSTEM:'sleep 60'", /does not answer/],
] as const)('%s from tailscaled', async ([, behaviour, words]) => {
  await alice.write('/run/reply', 'HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\n7');
  await alice.sh('mv /run/tailscale/tailscaled.sock /run/real.sock');
  const impostor = alice.start(`exec socat UNIX-LISTEN:/run/tailscale/tailscaled.sock,fork ${behaviour}`);
  await until('the socket', () => alice.succeeds('test -S /run/tailscale/tailscaled.sock'));
  const job = await alice.wirescale('upgrade bob');
  await impostor.stop();
  await alice.sh('mv /run/real.sock /run/tailscale/tailscaled.sock');
  expectFailure(job, 1, 'tailscale-unavailable', words);
});

/** Runs a script on mallory in which `call()` opens a WebSocket to alice's daemon, as root there may. */
function asPeer(script: string) {
  return mallory.start(
    'exec node -',
    `const { WebSocket } = require('${CLONE}/node_modules/ws');
    const net = require('node:net');
    let port = 700;
    const call = () => new WebSocket('ws://${alice.tailnetAddress}:642/talk', 'wirescale.1', {
      createConnection: () => net.connect({ host: '${alice.tailnetAddress}', port: 642, localPort: 700 + (port++ % 300) }),
    }).on('error', () => {});
    const ended = (socket) => new Promise((resolve) => socket.on('close', resolve));
    (async () => { ${script} })();`,
  );
}

test.for([
  ['an oversized frame', "socket.send('x'.repeat(20000))"],
  ['nonsense', "socket.send('{')"],
  ['a flood of pings', 'for (let n = 0; n < 1000; n++) socket.ping()'],
])('%s from a peer ends its call at once', async ([, misdeed]) => {
  const job = asPeer(
    `const socket = call(); socket.on('open', () => { ${misdeed}; setTimeout(() => process.exit(1), 8000); }); await ended(socket); process.exit(0);`,
  );
  expect((await job.ended).code).toBe(0);
});

test('silent and flooding peers delay no other, and cannot fill the log', async () => {
  const trial = JSON.stringify({ type: 'trial', request: 'abcdef', kind: 'transparent', secret: `${'A'.repeat(43)}=` });
  const before = (await alice.log()).split('\n').length;
  const flood = asPeer(`
    for (let n = 0; n < 40; n++) call();
    for (let n = 1; ; n++) {
      const socket = call().on('open', () => { socket.send('${trial}'); socket.send('{"type":"willing"}'); });
      socket.on('unexpected-response', (_, { statusCode }) => { console.log(statusCode); socket.terminate(); });
      await ended(socket);
      if (n === 1500) console.log('enough');
    }`);
  await flood.says('429', { seconds: 90 });
  await bob.sh('wirescale upgrade alice');
  expect(await alice.pings(BOB)).toBe(true);
  await flood.says('enough', { seconds: 90 });
  await flood.stop();
  expect((await alice.log()).split('\n').length - before).toBeLessThan(350);
  await bob.sh('wirescale down alice');
});

test('no key reaches a log, an output or the arguments of any program', async () => {
  const spy = `for tool in /usr/sbin/nft /usr/bin/wireguard-go; do
    mv $tool $tool.real; printf '#!/bin/sh\\necho "$@" >>/run/arguments; exec %s.real "$@"\\n' $tool >$tool; chmod +x $tool; done`;
  await alice.sh(`${spy}; echo "log-level = debug" >/etc/wirescale/daemon.ini`);
  await alice.restartDaemon();
  await connectFiles(alice, bob, { PostUp: 'ps -eo args >>/run/arguments' }, FORWARDS);
  await alice.sh('wirescale upgrade bob --persist');
  const keys = await alice.sh('wg show bob private-key; wg show bob preshared-keys | cut -f2');
  const secrets = [...keys.split('\n'), await bob.sh('wg show alice private-key')].flatMap((key) => [
    key,
    Buffer.from(key, 'base64').toString('hex'),
  ]);
  const commands = ['recover bob', 'exit-node bob', 'status', 'status --json', 'metrics', 'doctor bob', 'check --json'];
  const { output } = await alice.run(`${commands.map((command) => `wirescale ${command}`).join('\n')}
    find /var/lib/wirescale -type f -exec cat {} +; nft list ruleset; wirescale down bob; cat /run/arguments`);
  expect(output).toMatch(/^-f -$/m);
  const everything = output + (await alice.log()) + (await bob.log());
  expect(secrets.filter((secret) => everything.includes(secret))).toEqual([]);
});

test('a burst of routes and firewall rules, too large for a netlink socket, leaves the daemon watching', async () => {
  await alice.sh(`wirescale upgrade bob; pid=$(cat /run/wirescale/daemon.pid); kill -STOP $pid
    for n in {1..20000}; do echo "route add 10.77.$((n >> 8)).$((n & 255)) dev eth0 table 77"; done | ip -batch -
    { echo 'add table ip burst; add chain ip burst many'; seq -f 'add rule ip burst many udp dport %g' 20000; } | nft -f -
    kill -CONT $pid; ip route flush table 77; nft delete table ip burst`);
  await sleep(2000);
  for (const damage of ['ip route flush table all proto 119', 'nft delete table inet wirescale']) {
    await alice.sh(damage);
    await until('the repair', () => alice.succeeds(`nft list table inet wirescale && ping -c 1 -W 1 ${BOB}`));
  }
  await alice.sh('wirescale down bob');
});
