// alice asks once, and bob, whom the ACLs do not let call her, streams or pushes. What Tailscale would deliver must arrive.
import type { Host } from '../lab/host.ts';
import type { Lab } from '../lab/lab.ts';
import { scenario as alone, awaitBothEnds, expect, until } from '../lab/scenario.ts';

const scenario = alone.concurrent;
const PORT = 7;
const WAY_BY_MARK = { '0x77800000': 'tunnel', '0x00000000': 'tailscale' };

/** A request says how many milliseconds apart the pushes are to come. The first comes at once. */
const SERVER = `const socket = dgram.createSocket('udp6').bind(${PORT}, () => console.log('listening'));
  socket.on('message', (request, { port, address }) => {
    const push = () => socket.send('x', port, address);
    push();
    if (Number(request) > 0) setInterval(push, Number(request));
  })`;

async function clientAndServer(lab: Lab, hosts?: { alice: Host; bob: Host }) {
  const { alice, bob } = hosts ?? (await lab.transparentPair());
  await lab.control.allowOnly(alice, 1);
  await bob.start(`exec node -e "${SERVER}"`).says('listening');
  // Both ways end on tailscale0. Only ahead of wirescale's own first chain does the gate's mark tell them apart.
  for (const host of [alice, bob])
    await host.nft(`table inet witness {
      set came { typeof udp dport . meta mark; flags dynamic; size 1024; }
      chain in { type filter hook prerouting priority -2147483647; iifname tailscale0 udp sport ${host === alice ? PORT : '5000-5999'} add @came { udp dport . meta mark & 0xff800000 }; }
    }`);

  async function upgrade() {
    await alice.sh('wirescale upgrade bob');
    await awaitBothEnds(alice, bob, 'up');
  }

  let nextPort = 5000;
  function subscribe(everyMs: number, address = bob.tailnetAddress) {
    const port = nextPort++;
    const job =
      alice.start(`exec node -e "const socket = dgram.createSocket('udp${address.includes(':') ? 6 : 4}').bind(${port});
      socket.on('message', (push) => process.stdout.write(push)).send('${everyMs}', ${PORT}, '${address}')"`);
    return {
      job,
      port,
      /** Waits for that many more pushes to reach the program, and gives the ways that they came. */
      async next(count = 10, seconds = 10) {
        await alice.nft('flush set inet witness came');
        await job.says(`x{${count}}`, { from: job.output.length, seconds });
        return waysTo(alice, port);
      },
    };
  }
  return { alice, bob, upgrade, subscribe };
}

async function waysTo(host: Host, port: number) {
  const listing = await host.sh('nft -n list set inet witness came');
  return [...listing.matchAll(new RegExp(`\\b${port} \\. (0x\\w+)`, 'g'))].map(([, mark]) => WAY_BY_MARK[mark]).join();
}

const next = (streams) => Promise.all(streams.map((stream) => stream.next()));

scenario('a stream that began in the tunnel lives through a fallback, bench and down', async ({ lab }) => {
  const { alice, bob, upgrade, subscribe } = await clientAndServer(lab);
  await upgrade();
  const streams = [subscribe(50), subscribe(50, bob.tailnetAddress6)];
  expect(await next(streams)).toEqual(['tunnel', 'tunnel']);
  expect(await waysTo(bob, PORT)).toBe('tailscale');

  await alice.site.drop('iifname lan udp sport != 41641');
  await awaitBothEnds(alice, bob, 'fallback');
  expect(await next(streams)).toEqual(['tailscale', 'tailscale']);
  await alice.site.repair();
  await awaitBothEnds(alice, bob, 'up');
  expect(await next(streams)).toEqual(['tunnel', 'tunnel']);

  await alice.sh('wirescale bench bob --seconds 1');
  // The witness sees only what tailscaled has admitted.
  for (const { port } of streams) expect(await waysTo(alice, port)).toContain('tailscale');
  await awaitBothEnds(alice, bob, 'up');
  expect(await next(streams)).toEqual(['tunnel', 'tunnel']);

  await alice.sh('wirescale down bob');
  await awaitBothEnds(alice, bob, undefined);
  expect(await next(streams)).toEqual(['tailscale', 'tailscale']);
});

scenario(
  "a stream lives through a restart or crash of either daemon, and the loss of the client's rules",
  async ({ lab }) => {
    const { alice, bob, upgrade, subscribe } = await clientAndServer(lab);
    await upgrade();
    const crash = (host: Host) => host.daemon.stop('SIGKILL').then(() => host.startDaemon());
    const mishaps = [
      () => alice.restartDaemon(),
      () => bob.restartDaemon(),
      () => crash(alice),
      () => crash(bob),
      () => alice.nft('delete table inet wirescale'),
    ];
    for (const mishap of mishaps) {
      const stream = subscribe(50);
      expect(await stream.next()).toBe('tunnel');
      await mishap();
      await until('the stream to move', async () => (await stream.next()) === 'tailscale');
      await awaitBothEnds(alice, bob, 'up');
      expect(await stream.next()).toBe('tailscale');
    }
  },
);

scenario(
  "pushes that were asked for before the upgrade outlast the server's conntrack, and no others come in",
  async ({ lab }) => {
    const { alice, bob, upgrade, subscribe } = await clientAndServer(lab);
    const [seldom, often] = [subscribe(35_000), subscribe(50)];
    await Promise.all([seldom.job.says('x'), often.job.says('x')]);
    await upgrade();
    expect(await seldom.next(1, 40)).toBe('tailscale');
    await bob.sh('conntrack --flush 2>&1');
    expect(await often.next()).toBe('tailscale');

    const newer = subscribe(50);
    await newer.job.says('x');
    await bob.sh('conntrack --flush 2>&1');
    expect(await newer.next()).toBe('tunnel');

    // The ACLs open port 1 and no other. bob sends to both, first as the rules choose and then all through the tunnel.
    await alice.nft(
      'add rule inet witness in iifname tailscale0 udp sport 8 add @came { udp dport . meta mark & 0xff800000 }',
    );
    const mark = 0x77000000 + Number(await bob.sh('cat /sys/class/net/alice/ifindex'));
    for (const rule of ['', `udp sport 8 meta mark set ${mark}`]) {
      await alice.nft('flush set inet witness came');
      await bob.nft(`table inet witness { chain out { type filter hook postrouting priority 2147483646; ${rule}\n}\n}`);
      await bob.sh(`for port in 2 2 1 1; do echo x | socat -u - UDP4:${alice.tailnetAddress}:$port,sourceport=8; done`);
      await until('the open port to be reached', async () => (await waysTo(alice, 1)).includes('tunnel'));
      expect(await waysTo(alice, 2)).toBe('');
    }
  },
);

scenario('with a server of version 2.1.0, a stream lives through down', async ({ lab }) => {
  const [alice, bob] = await Promise.all([lab.host('alice', 'cone'), lab.host('bob', 'cone', { released: '2.1.0' })]);
  await Promise.all([bob.sh('wirescale allow alice'), alice.reachesOverTailnet(bob)]);
  const { upgrade, subscribe } = await clientAndServer(lab, { alice, bob });
  await upgrade();
  const stream = subscribe(50);
  expect(await stream.next()).toBe('tailscale');
  await alice.sh('wirescale down bob');
  expect(await stream.next()).toBe('tailscale');
});

alone('after 280,000 flows have filled the sets, queries get their replies, and both hosts say so', async ({ lab }) => {
  const { alice, bob, upgrade, subscribe } = await clientAndServer(lab);
  await upgrade();
  const stream = subscribe(50);
  expect(await stream.next()).toBe('tunnel');
  for (const host of [alice, bob]) {
    expect(await host.sh('wirescale metrics')).toMatch(/^wirescale_udp_flows_full\{.*\} 0$/m);
    // The machine's conntrack has a limit of its own, which is not the one being tested.
    await host.nft(`add chain inet witness flood { type filter hook ${host === alice ? 'output' : 'prerouting'} priority raw; }
      add rule inet witness flood udp sport 6000-6009 notrack`);
  }
  await alice.sh(`exec node -e "(async () => { for (let from = 6000; from < 6010; from++) {
    const socket = dgram.createSocket('udp4').bind(from).unref();
    for (let to = 2000; to < 30000; to++) {
      await new Promise((sent) => socket.send('', to, '${bob.tailnetAddress}', sent));
      if (to % 200 === 0) await timers.promises.setTimeout(2);
    }
  } })()"`);
  await subscribe(0).job.says('x', { seconds: 5 });

  for (const host of [alice, bob]) {
    await host.daemon.says('too many UDP flows');
    expect(await host.sh('wirescale status')).toMatch(/Some UDP for \w+ goes by Tailscale/);
    expect(await host.sh('wirescale metrics')).toMatch(/^wirescale_udp_flows_full\{.*\} 1$/m);
  }
  await awaitBothEnds(alice, bob, 'up');
  expect(await subscribe(50).next()).toBe('tailscale');
  expect(await stream.next()).toBe('tunnel');
});
