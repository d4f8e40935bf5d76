// Metrics, and the habits of the command line.
import type { Host } from '../lab/host.ts';
import { CACHE, CLONE } from '../lab/paths.ts';
import { BOB, connectFiles, expect, shareLab, test, until } from '../lab/scenario.ts';

let alice: Host;
let bob: Host;
let carol: Host;
shareLab(async (lab) => {
  const setUp = 'mkdir /etc/wirescale; echo "metrics-port = 9586" >/etc/wirescale/daemon.ini';
  [{ alice, bob }, carol] = await Promise.all([lab.transparentPair({ setUp }), lab.host('carol')]);
  await carol.reachesOverTailnet(bob);
});

const json = async (args: string) => JSON.parse(await alice.sh(`wirescale ${args} --json`));

test('--json says whether anything changed', async () => {
  expect(await json('upgrade bob')).toMatchObject({ changed: true, tunnel: { state: 'up' } });
  expect(await json('upgrade bob')).toMatchObject({ changed: false });
  expect(await json('exit-node --stop')).toEqual({ changed: false, deactivated: null, exitNode: null });
  expect([await json('down --all'), await json('down --all')]).toEqual([
    { changed: true, removed: ['bob'], held: ['bob'] },
    { changed: false, removed: [], held: [] },
  ]);
});

test('metrics count what happened, for every user and on loopback', async () => {
  await alice.sh('wirescale upgrade bob; wirescale recover bob');
  const text = await alice.sh('setpriv --reuid=nobody --regid=nogroup --clear-groups wirescale metrics');
  expect(text.split('\n')).toEqual(
    expect.arrayContaining([
      'wirescale_tunnels{state="up"} 1',
      'wirescale_recoveries_total 1',
      'wirescale_punches_total{outcome="punch"} 3',
      'wirescale_punch_duration_seconds_bucket{le="+Inf"} 3',
      expect.stringMatching(/^wirescale_sent_bytes_total{interface="bob",peer="bob",kind="transparent"} [1-9]/),
    ]),
  );
  expect(await alice.sh('curl -sf http://127.0.0.1:9586/metrics')).toContain('wirescale_recoveries_total 1');
  expect(await alice.sh("ss -Hltn 'sport = :9586' | awk '{ print $4 }'")).toBe('127.0.0.1:9586');
});

test('status --watch shows rates, and ends quietly when its pipe closes', async () => {
  const ping = alice.start(`exec ping -q -i 0.05 -s 1000 ${bob.tailnetAddress}`);
  expect(await alice.run('wirescale status --watch | head -n 20')).toMatchObject({
    code: 0,
    stderr: '',
    stdout: expect.stringMatching(/\d kbit\/s/),
  });
  await ping.stop();
});

test('colour is for terminals, unless NO_COLOR is set', async () => {
  const onTerminal = async (env: string) =>
    (await alice.run(`TERM=xterm ${env} script -qec 'wirescale down nothing' /dev/null`)).stdout;
  expect(await onTerminal('')).toContain('\x1b[31mError:');
  expect(await onTerminal('NO_COLOR=1')).toMatch(/^Error:/);
});

const SHELLS = {
  bash: (line: string) =>
    `. ${CLONE}/completions/wirescale.bash; COMP_WORDS=(${line}) COMP_CWORD=${line.split(' ').length - 1}; _wirescale; echo "\${COMPREPLY[@]}"`,
  zsh: (line: string) =>
    `zsh -fc 'compadd() { print -r -- \${(P)2} }; words=(${line}); CURRENT=$#words; () { . ${CLONE}/completions/wirescale.zsh }'`,
  fish: (line: string) =>
    `fish --no-config -c 'source ${CLONE}/completions/wirescale.fish; complete --do-complete "${line}"'`,
};

test.for(Object.keys(SHELLS))('%s completes commands, options, peers and interfaces', async (shell) => {
  const lines = ['upg', 'upgrade --remote', 'upgrade c', 'down b', 'daemon rel'];
  const completions = await Promise.all(lines.map((line) => alice.sh(SHELLS[shell](`wirescale ${line}`))));
  expect(completions).toEqual(['upgrade', '--remote-interface', 'carol', 'bob', 'reload']);
});

test("a reload changes the log's format and level, and JSON lines say what they are about", async () => {
  const settings = 'printf "log-format = json\\nlog-level = debug\\n" >>/etc/wirescale/daemon.ini';
  await alice.sh(`wirescale down --all; ${settings}; wirescale daemon reload`);
  const from = alice.daemon.output.length;
  const request = (await alice.sh('wirescale upgrade bob')).slice(0, 6);
  await bob.daemon.stop();
  await until('the fallback', () => alice.daemon.output.includes('back on Tailscale', from));
  await bob.startDaemon();
  const entries = alice.daemon.output
    .slice(from)
    .match(/^\{.*\n/gm)
    .map((line) => JSON.parse(line));
  const about = { peer: 'bob', tunnel: 'bob' };
  expect(entries).toContainEqual(expect.objectContaining({ ...about, level: 'info', request }));
  expect(entries).toContainEqual(expect.objectContaining({ ...about, level: 'warn', reasonCode: 'peer-daemon-gone' }));
  expect(entries).toContainEqual(expect.objectContaining({ level: 'debug' }));
});

test('DNS goes through resolvconf, and leaves with the tunnel', async () => {
  await alice.sh(`wirescale down --all; cp -r ${CACHE}/openresolv/{etc,usr} /; cp -r ${CACHE}/openresolv/{lib,sbin} /usr/ 2>/dev/null || true
    echo nameserver 172.16.1.1 | resolvconf -a eth0`);
  await connectFiles(alice, bob, { DNS: `${BOB}, corp.example, ~routed.example` });
  await alice.sh('wirescale upgrade bob');
  expect(await alice.sh("grep -v '^#' /etc/resolv.conf")).toBe(`search corp.example\nnameserver ${BOB}`);
  expect(await alice.sh("wirescale down bob >/dev/null; grep -v '^#' /etc/resolv.conf")).toBe('nameserver 172.16.1.1');
});
