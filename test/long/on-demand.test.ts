// On kernel WireGuard and one slow core, where Tailscale's direct path is the slower one.
import type { Host } from '../lab/host.ts';
import { carries, decisions, onDemand, startFlow } from '../lab/on-demand.ts';
import { awaitBothEnds, expect, shareLab, sleep, test, until } from '../lab/scenario.ts';
import { cable } from '../lab/site.ts';

let alice: Host;
let bob: Host;
shareLab(async (lab) => {
  [alice, bob] = await Promise.all(
    ['alice', 'bob'].map((name) => lab.host(name, 'cone', { vm: true, ...onDemand('idle-seconds = 10') })),
  );
  await until('a direct tailnet path', () => alice.succeeds(`tailscale ping ${bob.tailnetAddress}`), 300);
});

test('a flow brings a kernel tunnel, which is kept until it is idle', async () => {
  const flow = await startFlow(alice, bob, bob.tailnetAddress);
  await until(
    'the verdict',
    async () =>
      /stays in the tunnel|goes by Tailscale/.test((await alice.log()) + (await bob.log())) || sleep(3000, false),
    400,
  );
  await carries(alice, 'bob');
  expect(await decisions(alice, bob)).toEqual({ started: 1, kept: 1 });
  await flow.stop();
  await awaitBothEnds(alice, bob, undefined, 120);
});

test('bench makes a tunnel of its own there', async () => {
  const result = JSON.parse(await alice.sh('wirescale bench bob --seconds 2 --json'));
  expect(Math.min(result.tunnel.bitsPerSecond.send, result.tailscale.bitsPerSecond.receive)).toBeGreaterThan(0);
  await awaitBothEnds(alice, bob, undefined);
});

test('a kernel tunnel moves onto the LAN without losing a packet', async () => {
  await alice.sh('wirescale upgrade bob');
  await awaitBothEnds(alice, bob, 'up');
  const ping = alice.start(`exec ping -n -i 0.05 ${bob.tailnetAddress}`);
  await ping.says('icmp_seq=20 ');
  await cable(alice.site.router, 'across', bob.site.router, 'across');
  await Promise.all([alice, bob].map(({ site }) => site.router.sh('ip link set across master lan')));
  await alice.sh(`ip address add ${bob.site.lan}.77/24 dev eth0`);
  await Promise.all([
    alice.awaitTunnel('bob', ({ path }) => path === 'lan', 120),
    bob.awaitTunnel('alice', ({ path }) => path === 'lan', 120),
  ]);
  await carries(alice, 'bob', 5000);
  const answered = [...(await ping.stop()).stdout.matchAll(/icmp_seq=(\d+) ttl/g)].map(([, number]) => Number(number));
  expect(new Set(answered).size).toBe(Math.max(...answered));
});
