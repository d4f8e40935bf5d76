import { expect, test } from 'vitest';
import { locateSocket } from '../../../src/tailnet/socket-path.ts';

const USUAL = '/var/run/tailscale/tailscaled.sock';
const SNAP_FOLDER = '/var/snap/tailscale/common/socket';

test("the snap's socket is used from when it is installed until the usual one has been seen", () => {
  let present: string[] = [];
  const locate = locateSocket(USUAL, (path) => present.includes(path));
  const found = [[], [SNAP_FOLDER], [SNAP_FOLDER, USUAL], [SNAP_FOLDER]].map((paths) => {
    present = paths;
    return locate();
  });
  expect(found).toEqual([USUAL, `${SNAP_FOLDER}/tailscaled.sock`, USUAL, USUAL]);
});

test('any other socket that root has named is the only one', () => {
  expect(locateSocket('/run/other.sock', (path) => path === SNAP_FOLDER)()).toBe('/run/other.sock');
});
