// What the owner of a few hosts sees, and how they steer. Tailscale relays alice and bob.
import { readFileSync } from 'node:fs';
import type { Host } from '../lab/host.ts';
import { carries, relayedPair, startFlow, withSettings } from '../lab/on-demand.ts';
import { CACHE, CLONE } from '../lab/paths.ts';
import { awaitBothEnds, expect, shareLab, startTransfer, test, until } from '../lab/scenario.ts';

let alice: Host;
let bob: Host;
let carol: Host;
let dave: Host;
const lab = shareLab(async (lab) => {
  const withMetrics = withSettings('metrics-port = 9586\\nmetrics-address = tailnet');
  [{ alice, bob }, carol, dave] = await Promise.all([
    relayedPair(lab, { direct: 20, relay: 5 }, withMetrics),
    lab.host('carol', 'cone', { released: '2.1.0' }),
    lab.host('dave', 'cone', { daemon: false }),
  ]);
  await Promise.all([carol, dave].map((host) => alice.reachesOverTailnet(host)));
});

const json = async (host: Host, args: string) => JSON.parse(await host.sh(`wirescale ${args} --json`));
const waysOfPing = async (peer = 'bob') => {
  const { echoes } = await json(alice, `ping -c 1 ${peer}`);
  return `${echoes[0].out} ${echoes[0].back}`;
};

test('enable writes the two lines once, and peers tells each kind of peer from the others', async () => {
  await alice.sh('wirescale enable; wirescale enable');
  expect(await alice.sh('tail -n 2 /etc/wirescale/daemon.ini')).toBe('accept = *\non-demand = *');
  await Promise.all([bob, carol].map((host) => host.sh("wirescale allow '*'")));
  const before = await bob.snapshot();
  expect((await json(alice, 'peers')).peers).toMatchObject([
    { peer: 'bob', tailscale: 'relayed', daemon: 'running', accepts: true, path: 'tailscale', helps: 'yes' },
    { peer: 'carol', daemon: 'running', version: '2.1.0', accepts: true },
    { peer: 'dave', daemon: 'absent', version: null },
  ]);
  expect(await bob.snapshot()).toBe(before);

  expect(await bob.sh('wirescale disallow alice')).toBe('Still allowed: *, !alice.');
  expect(await alice.sh('wirescale peers bob')).toMatch(
    /^bob +relayed +2\.\S+ +no +Tailscale.*has not allowed alice/ms,
  );
  expect(await alice.wirescale('upgrade bob')).toMatchObject({ code: 3 });
  await bob.sh('wirescale allow alice');
});

test('check, reload and doctor warn of a selector that matches nobody', async () => {
  await bob.sh('echo "on-demand = true, user:nobody@example.org" >>/etc/wirescale/daemon.ini');
  for (const command of ['check', 'daemon reload', 'doctor']) {
    const { code, output } = await bob.wirescale(command);
    expect([code, output]).toEqual([0, expect.stringMatching(/"true" in "on-demand" matches no node.*write \*/)]);
    expect(output.includes('nobody@example.org')).toBe(command !== 'doctor');
  }
  await bob.sh("sed -i '$d' /etc/wirescale/daemon.ini; wirescale daemon reload");
});

test('ping shows the way that packets take, as pause and resume change it under a transfer', async () => {
  expect(await json(alice, 'ping -c 1 bob')).toMatchObject({ tailscale: 'relayed', echoes: [{ out: 'tailscale' }] });
  const transfer = await startTransfer(alice, bob, bob.tailnetAddress);
  await alice.sh('wirescale upgrade bob');
  await transfer.goesByTunnel();
  expect(await alice.sh('wirescale ping -c 2 bob')).toMatch(
    /Reply from bob in [\d.]+ ms, by the tunnel\n2 of 2 answered/,
  );

  expect(await bob.sh('wirescale pause --for 1h')).toMatch(/all peers are paused for another 60 min/);
  await transfer.goesByTailscale();
  expect([await waysOfPing(), (await alice.tunnel('bob')).reasonCode]).toEqual(['tailscale tailscale', 'paused']);
  expect((await bob.wirescale('doctor')).stdout).toMatch(/^warn +Holds/m);
  await bob.sh('wirescale resume');
  await transfer.goesByTunnel();
  await transfer.finish();
});

test('a pause also keeps a peer of version 2.1.0 out of the tunnel', async () => {
  const transfer = await startTransfer(carol, alice, alice.tailnetAddress);
  await alice.sh('wirescale upgrade carol');
  await transfer.goesByTunnel();
  await alice.sh('wirescale pause carol');
  await transfer.goesByTailscale();
  await alice.sh('wirescale resume carol');
  await transfer.goesByTunnel();
  await transfer.finish();
  expect(await alice.sh('wirescale down carol')).toContain('until "wirescale resume carol"');
});

test("the dashboard's and the alerts' queries work on a Prometheus that scrapes over the tailnet", async () => {
  const folder = `${CLONE}/docs`;
  const targets = [alice, bob].map((host) => `"${host.tailnetAddress}:9586"`);
  const job = `{ job_name: wirescale, scrape_interval: 1s, static_configs: [{ targets: [${targets}, "${dave.tailnetAddress}:9586"] }] }`;
  await dave.write('/run/prometheus.yml', `rule_files: [${folder}/alerts.yml]\nscrape_configs: [${job}]\n`);
  const flags = '--config.file=/run/prometheus.yml --storage.tsdb.path=/run/tsdb --web.listen-address=127.0.0.1:9090';
  await dave.start(`exec ${CACHE}/prometheus/usr/bin/prometheus ${flags}`).says('Server is ready');
  const flow = await startFlow(alice, bob, bob.tailnetAddress, '3M');
  await carries(alice, 'bob');

  async function query(expression: string) {
    const filled = expression.replaceAll('$instance', '.*').replace(/\$__(range|rate_interval)/g, '1m');
    const reply = JSON.parse(await dave.sh('curl -s --data-urlencode query@- 127.0.0.1:9090/api/v1/query', filled));
    expect(reply, expression).toMatchObject({ status: 'success' });
    return reply.data.result;
  }
  const { panels } = JSON.parse(readFileSync(`${folder}/grafana-dashboard.json`, 'utf8'));
  for (const { expr } of panels.flatMap(({ targets }) => targets))
    await until(`data for ${expr}`, async () => (await query(expr)).length > 0);
  await until('most bytes to be by tunnel', async () => (await query(panels[0].targets[0].expr))[0].value[1] > 0.5);
  await flow.stop();

  const { data } = JSON.parse(await dave.sh('curl -s 127.0.0.1:9090/api/v1/rules'));
  const rules = Object.fromEntries(data.groups[0].rules.map(({ name, query }) => [name, query]));
  async function matching() {
    const results = await Promise.all(Object.values<string>(rules).map(query));
    return Object.keys(rules).filter((_, index) => results[index].length > 0);
  }
  expect(await matching()).toEqual(['WirescaleDown']);
  // Every name in a rule must be that of a metric which is really served.
  await alice.sh('wirescale pause');
  for (const name of new Set(String(Object.values(rules)).match(/wirescale_\w+/g)))
    expect(await query(name), name).not.toEqual([]);
  await until('only the pause to match', async () => String(await matching()) === 'WirescaleDown,WirescaleLeftPaused');
  await alice.site.drop('iifname lan meta l4proto udp');
  await alice.sh('wirescale resume');
  await until('the fallback to match', async () => String(await matching()) === 'WirescaleDown,WirescaleFallback');
  await alice.site.repair({ keepsRelay: true });
  await awaitBothEnds(alice, bob, 'up', 90);
});

test('the history outlives the tunnel and the daemon, and a damaged file costs only itself', async () => {
  await alice.sh('wirescale down bob');
  expect(await alice.log()).toMatch(/Removed bob after \d+ (s|min) and [\d.]+ MiB: it was taken down here/);
  const [before] = (await json(alice, 'history bob')).peers;
  expect(before.tunnel.sent).toBeGreaterThan(500_000);
  expect(before.tailscale.sent).toBeGreaterThan(10_000);
  expect(before.decisions.map(({ code }) => code)).toEqual(expect.arrayContaining(['requested', 'paused', 'removed']));

  await alice.sh(`wirescale daemon stop; echo rubbish >$(grep -l carol /var/lib/wirescale/history/*.json)`);
  await alice.startDaemon();
  const { peers } = await json(alice, 'history');
  expect(peers.filter(({ decisions }) => decisions.length > 0)).toMatchObject([
    { peer: 'bob', tunnel: { sent: before.tunnel.sent }, decisions: before.decisions },
  ]);
  const text = await alice.sh('setpriv --reuid=nobody --regid=nogroup --clear-groups wirescale history bob');
  expect(text).toMatch(/^tunnel +·+[^·\n]+$.*Removed the tunnel after/ms);
});

test('peers stays usable among 500 nodes', async () => {
  await lab.control.edit(alice, { Crowd: 500 });
  await until('the crowd', async () => Number(await alice.sh('tailscale status | wc -l')) > 500);
  const lines = (await alice.sh('wirescale peers')).split('\n');
  expect([lines[1], lines.length < 30]).toEqual([expect.stringMatching(/^bob +relayed +2\./), true]);
});
