import { expect } from 'vitest';
import { narrow, startDownload } from '../lab/bad-paths.ts';
import { CONTAINER } from '../lab/lab.ts';
import { awaitTcpMtu, dropIcmp, largerPair, startDownloads } from '../lab/larger-packets.ts';
import { carries } from '../lab/on-demand.ts';
import { awaitBothEnds, scenario } from '../lab/scenario.ts';
import { until } from '../lab/until.ts';

scenario('open connections follow the path as it shrinks, dies and returns', async ({ lab }) => {
  const { alice, bob } = await largerPair(lab);
  await Promise.all([alice, bob].map(dropIcmp));
  const fullSize = await bob.site.count('meta l4proto udp meta length 1500');
  const downloads = await startDownloads(alice, bob);
  await downloads.moveWith(1440);
  expect(await fullSize()).toBeGreaterThan(500);

  await bob.site.drop('iifname lan udp sport != 41641 udp dport != 3478');
  await awaitBothEnds(alice, bob, 'fallback');
  await downloads.moveWith(1280);
  await bob.site.repair();
  await awaitTcpMtu(bob, alice, 1440);
  await downloads.moveWith(1440);

  await narrow(bob.site, 1400);
  await downloads.move();
  await awaitTcpMtu(bob, alice, 1312);
  await downloads.moveWith(1312);
  await carries(alice, 'bob', 1_000_000);

  await alice.sh('wirescale down bob');
  await downloads.moveWith(1280);
  expect(await bob.sh('ip route show table all proto 119; ip -6 route show table all proto 119')).toBe('');
});

scenario("open connections outlive the sender's daemon hanging", async ({ lab }) => {
  const { alice, bob } = await largerPair(lab);
  const downloads = await startDownloads(alice, bob);
  await downloads.moveWith(1440);
  // Tailscale's own path is too narrow for these packets, so they have to shrink.
  await bob.site.drop('udp sport 41641 meta length > 1400');
  bob.daemon.signal('SIGSTOP');
  await downloads.moveWith(1280);

  await bob.site.repair();
  bob.daemon.signal('SIGCONT');
  await awaitTcpMtu(bob, alice, 1440);
  // The host does not even hear its own ICMP, so they cannot shrink.
  await dropIcmp(bob);
  const later = await startDownloads(alice, bob);
  await later.moveWith(1440);
  bob.daemon.signal('SIGSTOP');
  await until(
    'the traffic to go by Tailscale',
    async () => (await alice.hearsOn('bob', 'tailscale0')) === 'tailscale0',
  );
  await later.moveWith(1440);
});

scenario("what a host forwards keeps Tailscale's MSS, as does everything once the setting is off", async ({ lab }) => {
  const { alice, bob } = await largerPair(lab);
  const container = await lab.container(bob, { publish: 8081 });
  // bob cannot tell the container that a packet is too big.
  await dropIcmp(container);
  const published = await startDownload(alice, container, bob.tailnetAddress, 8081);
  const masqueraded = await startDownload(container, alice);
  await carries(alice, 'bob', 1_000_000);
  expect([await published.mss(), await masqueraded.mss()]).toEqual([1228, 1228]);
  expect(await container.sh('ss -Htn state established')).toContain(CONTAINER);
  await Promise.all([published.stop(), masqueraded.stop()]);

  const downloads = await startDownloads(alice, bob);
  await downloads.moveWith(1440);
  await alice.sh("echo 'use-path-mtu = false' >>/etc/wirescale/daemon.ini; wirescale daemon reload");
  await downloads.moveWith(1280);
  await Promise.all([awaitTcpMtu(alice, bob, 1280), awaitTcpMtu(bob, alice, 1280), carries(alice, 'bob', 1_000_000)]);
});

scenario('a LAN with jumbo frames', async ({ lab }) => {
  const site = await lab.site('cone');
  const { alice, bob } = await lab.pair(site, site, { setUp: 'ip link set eth0 mtu 9000' });
  await site.router.sh('for port in port10 port11; do ip link set $port mtu 9000; done');
  await bob.sh('rm /etc/wirescale/alice.conf; wirescale allow alice');
  await alice.sh('rm /etc/wirescale/bob.conf; wirescale upgrade bob');
  await awaitTcpMtu(bob, alice, 8928);
  const downloads = await startDownloads(alice, bob);
  await downloads.moveWith(8928);
  await site.router.sh('ip link set port10 mtu 1500; ip link set port11 mtu 1500');
  await awaitTcpMtu(bob, alice, 1440);
  await downloads.moveWith(1440);
  await carries(alice, 'bob', 1_000_000);
});
