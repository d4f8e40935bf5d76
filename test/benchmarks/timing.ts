import type { Host } from '../lab/host.ts';
import { fileForOriginal, installOriginal } from '../lab/original.ts';
import { built } from '../lab/paths.ts';
import { ALICE, BOB, connectFiles } from '../lab/peer-files.ts';
import { sleep, until } from '../lab/until.ts';
import { inLab, median, repeat, report, roundTrips, runs, seconds, startPing } from './measure.ts';

const goDirect = (from: Host, to: Host) =>
  until('a direct tailnet path', () => from.succeeds(`tailscale ping ${to.tailnetAddress}`), 300);

async function timeUpgrades(alice: Host, bob: Host, count: number) {
  await goDirect(alice, bob);
  return repeat(count, async () => {
    const time = await seconds(() => alice.sh('wirescale upgrade bob'));
    await alice.sh('wirescale down bob');
    await sleep(1500);
    return time;
  });
}

export async function upgrade() {
  const [near, far] = await repeat(2, (isFar) =>
    inLab(async (lab) => {
      const { alice, bob } = await lab.pair(await lab.site('cone', { delayMs: 50 * isFar }), 'cone');
      const times = await timeUpgrades(alice, bob, runs(10));
      return { times, trips: await roundTrips(alice, bob.tailnetAddress) };
    }),
  );
  const transparent = await inLab(async (lab) => {
    const { alice, bob } = await lab.transparentPair();
    return timeUpgrades(alice, bob, runs(10));
  });
  const afterLoss = await inLab(async (lab) => {
    const { alice, bob } = await lab.pair();
    // Every other handshake initiation, which is each upgrade's first.
    await alice.site.drop('udp sport != 41641 udp dport != 41641 @th,64,32 0x01000000 numgen inc mod 2 0');
    return timeUpgrades(alice, bob, runs(5));
  });
  report('`upgrade`, namespace hosts, first handshake lost', afterLoss, 's');
  report('`upgrade`, namespace hosts, transparent', transparent, 's');
  report('`upgrade`, namespace hosts', near.times, 's');
  report('The same over a delayed link', far.times, 's');
  report('The round trip of that link', far.trips, 'ms');
  report(
    'Round trips added',
    far.times.map((time) => (1000 * (time - median(near.times))) / median(far.trips)),
    '',
  );
}

/** A restart leaves the kernel's modules loaded, so only the very first upgrade after boot pays for those. */
async function restartDaemons(hosts: Host[]) {
  await Promise.all(hosts.map((host) => host.sh('systemctl restart wirescaled')));
  await sleep(3000);
}

/** Version 2.0.0 reports to systemd through a child process. */
const INSTALL_RELEASED = `
  systemctl stop wirescaled
  rm -r /usr/local/lib/wirescale /var/lib/wirescale
  cp -r /opt/lab/released.2.0.0/dist /usr/local/lib/wirescale
  mkdir -p /run/systemd/system/wirescaled.service.d
  printf '[Service]\\nNotifyAccess=all\\n' >/run/systemd/system/wirescaled.service.d/notify.conf
  systemctl daemon-reload
  systemctl start wirescaled`;

/** Version 2.0.0 is the rival, since the speed of VM hosts can differ twofold from one run to the next. */
export function vmUpgrade() {
  return inLab(async (lab) => {
    lab.extras.push(built('released', '2.0.0'));
    const { alice, bob } = await lab.transparentPair({ vm: true });
    const once = async () => (await timeUpgrades(alice, bob, 1))[0];
    const asDaemonsFirst = () => restartDaemons([alice, bob]).then(once);
    async function measure(what: string) {
      report(`\`upgrade\`, VM hosts, ${what}, a restarted daemon's first`, await repeat(runs(3), asDaemonsFirst), 's');
      report('Later ones', await repeat(runs(5), once), 's');
    }
    await sleep(10_000);
    report('`upgrade`, VM hosts, transparent, the first after boot', [await once()], 's');
    await measure('transparent');
    await connectFiles(alice, bob);
    await measure('configured');
    await Promise.all([alice, bob].map((host) => host.sh(INSTALL_RELEASED)));
    await measure('configured, version 2.0.0');
    await Promise.all([alice, bob].map((host) => host.sh('rm /etc/wirescale/*.conf')));
    await measure('transparent, version 2.0.0');
  });
}

/** Each upgrade with a post-quantum key is set against one without, taken next to it. */
export function postQuantum() {
  return inLab(async (lab) => {
    const { alice, bob } = await lab.pair();
    await goDirect(alice, bob);
    async function time(mode: string, isFirst: boolean) {
      await alice.sh(`echo post-quantum = ${mode} >/etc/wirescale/daemon.ini; wirescale daemon reload`);
      if (isFirst) await Promise.all([alice.restartDaemon(), bob.restartDaemon()]);
      await sleep(500);
      const result = await seconds(() => alice.sh('wirescale upgrade bob'));
      await alice.sh('wirescale down bob');
      return 1000 * result;
    }
    for (const [name, isFirst] of [
      ["a daemon's first upgrade", true],
      ['later upgrades', false],
    ] as const) {
      const pairs = await repeat(runs(20), async (index) => {
        const times = await repeat(2, (turn) => time(turn === index % 2 ? 'prefer' : 'off', isFirst));
        return index % 2 ? times.reverse() : times;
      });
      report(
        `Without a post-quantum key, ${name}`,
        pairs.map(([, without]) => without),
        'ms',
      );
      report(
        'What the key adds',
        pairs.map(([withKey, without]) => withKey - without),
        'ms',
      );
    }
  });
}

function timeFallbacks(count: number) {
  return inLab(async (lab) => {
    const { alice, bob } = await lab.transparentPair();
    return repeat(count, async () => {
      await goDirect(alice, bob);
      await alice.sh('wirescale upgrade bob');
      const ping = await startPing(alice, bob.tailnetAddress);
      await sleep(2000 + Math.random() * 1000);
      // No new path can be punched either, so only the fallback can end the outage.
      await alice.site.drop('iifname lan udp sport != 41641');
      await alice.awaitTunnel('bob', 'fallback');
      await sleep(2000);
      const { outage } = await ping.stop();
      await alice.site.repair();
      await alice.sh('wirescale down bob');
      return outage;
    });
  });
}

export async function outage() {
  await inLab(async (lab) => {
    const { alice, bob } = await lab.pair();
    await alice.sh('wirescale upgrade bob');
    async function disturb(fault: (port: number) => Promise<unknown>) {
      await goDirect(alice, bob);
      const before = await alice.tunnel('bob');
      const pings = await Promise.all([BOB, bob.tailnetAddress].map((address) => startPing(alice, address)));
      await sleep(2000 + Math.random() * 1000);
      await fault(before.listenPort);
      await alice.daemon.says('is back', { from: alice.daemon.output.length, seconds: 90 });
      const [tunnel, tailnet] = await Promise.all(pings.map((ping) => ping.stop()));
      return { tunnel, tailnet };
    }
    const flows = await repeat(runs(5), () => disturb((port) => alice.site.drop(`udp sport ${port}`)));
    report(
      'Outage when the flow dies',
      flows.map(({ tunnel }) => tunnel.outage),
      's',
    );
    report(
      'Tailnet pings lost during that recovery',
      flows.map(({ tailnet }) => tailnet.lost),
      '',
    );
    const moves = await repeat(runs(5), () => disturb(() => alice.site.changeAddress()));
    report(
      "The tailnet's outage after an address change",
      moves.map(({ tailnet }) => tailnet.outage),
      's',
    );
    report(
      "The tunnel's, beyond that",
      moves.map(({ tunnel, tailnet }) => tunnel.outage - tailnet.outage),
      's',
    );
  });
  report('Outage of a transparent tunnel when the flow dies', await timeFallbacks(runs(5)), 's');
}

export async function original() {
  await inLab(async (lab) => {
    lab.extras.push(built('original'));
    const { alice, bob } = await lab.pair('cone', 'cone', { vm: true });
    const onBoth = (action: (host: Host, peer: Host) => Promise<unknown>) =>
      Promise.all([action(alice, bob), action(bob, alice)]);
    async function measure(name: string, count: number, undo: () => Promise<unknown>) {
      const results = await repeat(count, async () => {
        await onBoth(goDirect);
        await sleep(2000);
        const ping = await startPing(alice, bob.tailnetAddress);
        const time = await seconds(() => alice.sh('wirescale upgrade bob'));
        const loss = await ping.stop();
        const memory =
          Number(await alice.sh('ps -o rss= -p $(systemctl show --value --property=MainPID wirescaled)')) / 1024;
        await undo();
        return { time, memory, ...loss };
      });
      report(
        `\`upgrade\`, VM hosts, ${name}`,
        results.map(({ time }) => time),
        's',
      );
      report(
        `Tailnet pings lost meanwhile, ${name}`,
        results.map(({ lost }) => lost),
        '',
      );
      report(
        `Longest gap in them, ${name}`,
        results.map(({ outage }) => outage),
        's',
      );
      report(
        `The daemon's memory there, ${name}`,
        results.map(({ memory }) => memory),
        'MB',
      );
    }
    const down = () => alice.sh('wirescale down bob');
    await measure('ours', runs(5), down);
    const downAndRestart = () => down().then(() => restartDaemons([alice, bob]));
    await restartDaemons([alice, bob]);
    await measure("ours, a restarted daemon's first", runs(3), downAndRestart);
    await onBoth(async (host, peer) => {
      await host.sh('/opt/lab/clone/uninstall.sh');
      await Promise.all([installOriginal(host), fileForOriginal(host, peer, host === alice ? ALICE : BOB)]);
    });
    await measure('the original', runs(3), () => onBoth((host, peer) => host.run(`wirescale down ${peer.name}`)));
  });
}
