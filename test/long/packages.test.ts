import { mkdtemp, rm } from 'node:fs/promises';
import { execa } from 'execa';
import { afterAll, beforeAll } from 'vitest';
import { version } from '../../package.json';
import { CLONE } from '../lab/paths.ts';
import { BOB, connectFiles, expect, expectFailure, scenario, startTransfer, test, until } from '../lab/scenario.ts';

/** Namespace hosts see this machine's /tmp. */
let folder: string;
const build = (script: string) => execa('bash', ['-ec', script], { cwd: CLONE, env: { FOLDER: folder } });

beforeAll(async () => {
  folder = await mkdtemp('/tmp/wirescale-packages-');
  await build('VERSION_SUFFIX=+1 scripts/package x64; mv release/*.deb "$FOLDER/newer.deb"; scripts/package');
});
afterAll(() => rm(folder, { recursive: true, force: true }));

test('lintian finds no error', async () => {
  expect((await build('lintian --allow-root --fail-on error release/*amd64.deb')).stdout).not.toMatch(/^E:/m);
});

// qemu-user passes on too little of netlink to go further. Only the addon asks for a generic netlink socket.
scenario('the arm64 build starts, and loads its addon', async ({ lab }) => {
  const { stdout, stderr } = await (await lab.namespace('arm')).run(
    `qemu-aarch64 -strace -L /usr/aarch64-linux-gnu ${CLONE}/release/wirescale-linux-arm64 doctor --json`,
  );
  expect(JSON.parse(stdout).findings[0]).toMatchObject({ check: 'Host', detail: expect.stringContaining('arm64') });
  expect(stderr.match(/socket\(PF_NETLINK.*/g).join()).toMatch(/,(NETLINK_GENERIC|16)\)/);
});

scenario(
  'install.sh, piped, verifies a download; the executable needs no Node and no executable /run or /tmp',
  async ({ lab }) => {
    const [alice, bob] = await Promise.all([lab.host('alice', 'cone', { daemon: false }), lab.host('bob')]);
    lab.internet.start(`exec /usr/bin/python3 -m http.server --directory ${CLONE}/release 80`);
    const url = 'http://192.0.2.1';
    await until('the server', () => alice.succeeds(`curl -sf ${url}/SHA256SUMS`));
    await alice.sh(`rm -r /usr/local/lib/wirescale /usr/local/bin/{wirescale,node}; rm -f /usr/bin/node
    mount -o remount,noexec /run; for folder in /tmp /dev/shm; do mount -t tmpfs -o noexec tmpfs $folder; done`);
    const install = (args: string) =>
      alice.run(`curl -sf ${url}/install.sh | sh -s -- ${url}/wirescale-linux-x64 ${args}`);
    expect(await install('0'.repeat(64))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('does not match its checksum'),
    });
    expect(await alice.sh('ls /usr/local/lib')).not.toContain('wirescale');
    expect(await install('')).toMatchObject({ code: 0 });

    await Promise.all([alice.startDaemon(), connectFiles(alice, bob), alice.reachesOverTailnet(bob)]);
    await alice.sh('wirescale upgrade bob');
    expect(await alice.pings(BOB)).toBe(true);
    await alice.sh(`curl -sf ${url}/uninstall.sh | sh -s -- --purge`);
    expect([
      await alice.sh("find /usr/local /etc /var/lib /run -name '*wirescale*'"),
      await bob.hasLink('alice'),
    ]).toEqual(['', false]);
  },
);

const NPM_SOURCES = {
  'the packed tarball': '"$FOLDER/$(npm pack --silent --pack-destination "$FOLDER" | tail -n 1)"',
  'a git URL': '"git+file://$PWD"',
};

scenario.for(Object.keys(NPM_SOURCES))('npm install -g of %s runs the main job', async (source, { lab }) => {
  await build(`rm -rf "$FOLDER/npm"; npm install --global --prefix "$FOLDER/npm" ${NPM_SOURCES[source]}`);
  const setUp = `rm -r /usr/local/lib/wirescale /usr/local/bin/wirescale; cp -r ${folder}/npm/* /usr/local/; mount -t tmpfs tmpfs ${CLONE}`;
  const { alice } = await lab.pair('cone', 'cone', { setUp });
  await alice.sh('wirescale setup; wirescale upgrade bob');
  expect(await alice.pings(BOB)).toBe(true);
  expect(await alice.sh('cat /usr/local/lib/systemd/system/wirescaled.service')).toContain(
    '/usr/local/lib/node_modules/wirescale/dist/wirescale.js daemon start',
  );
  await alice.sh('chown nobody /usr/local/lib/node_modules/wirescale/dist/package.json');
  expectFailure(await alice.wirescale('setup'), 1, 'permission-denied', /chown root/);
});

scenario('on a host with no Node: the .deb, its tools, a newer one under a transfer, and purging', async ({ lab }) => {
  lab.extras.push(`${CLONE}/release/wirescale_${version}_amd64.deb`, `${folder}/newer.deb`);
  const [alice, bob] = await Promise.all([
    lab.host('alice', 'cone', { vm: true, daemon: false, setUp: 'rm /usr/bin/node' }),
    lab.host('bob'),
  ]);
  await alice.sh('dpkg -i /opt/lab/wirescale_*.deb');
  await Promise.all([connectFiles(alice, bob), alice.reachesOverTailnet(bob)]);
  await alice.sh('wirescale upgrade bob');
  expect(await alice.sh('wirescale doctor bob')).not.toMatch(/FAIL|warn/);
  expect(await alice.sh('wirescale bench bob --seconds 1')).toMatch(/█.*(The tunnel|Tailscale) is .* here/s);
  expect(await alice.sh('wirescale metrics')).toContain('wirescale_tunnels{state="up"} 1');

  const [{ createdAt }, transfer] = [await alice.tunnel('bob'), await startTransfer(alice, bob, BOB)];
  await alice.sh('dpkg -i /opt/lab/newer.deb');
  await transfer.finish();
  expect([(await alice.tunnel('bob')).createdAt, await alice.log()]).toEqual([
    createdAt,
    expect.stringContaining('Adopted bob'),
  ]);

  await alice.sh('dpkg --purge wirescale');
  expect(await alice.sh("find / /run -xdev -name '*wirescale*'; getent group wirescale || true")).toBe('');
  expect([await alice.snapshot(), await bob.hasLink('alice')]).toEqual([
    expect.not.stringMatching(/wirescale|proto 119/),
    false,
  ]);
});
