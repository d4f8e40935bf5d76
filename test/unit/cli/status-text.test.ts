import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { checkTunnel } from '../../../src/cli/doctor.ts';
import { formatStatus } from '../../../src/cli/status-text.ts';
import { describeUpgrade } from '../../../src/cli/upgrade.ts';
import { OF_OLDER_DAEMON, TOO_NARROW, tunnelStatus } from '../support/tunnel-status.ts';

beforeEach(() => void vi.stubEnv('COLUMNS', ''));
afterEach(() => void vi.unstubAllEnvs());

const textOf = (changes: object[], peers = []) =>
  formatStatus({ tunnels: changes.map(tunnelStatus), ended: [], exitNode: null, peers }, 5000);
const upgradeText = (changes: object) => describeUpgrade({ changed: true, tunnel: tunnelStatus(changes) });

test("status shows each direction's rate and loss, the path's MTU and the uplink", () => {
  expect(
    textOf([{ tcpMtu: 1440 }])
      .split('\n\n')[1]
      .split('\n'),
  ).toEqual([
    'INTERFACE  OUT         LOST OUT  IN       LOST IN  PATH MTU  TCP MTU  UPLINK',
    'bob        1.2 Mbit/s  2.5%      0 bit/s  -        1500      1440     eth0',
  ]);
});

test('status gives the reason for either way, and tunnels with the same one share a line', () => {
  const text = textOf([{}, { interface: 'carol' }, { interface: 'dave', ...TOO_NARROW }]);
  expect(text).toContain('Traffic goes through bob, carol: it was asked for.\n');
  expect(text).toContain('Traffic for dave has been on Tailscale for 5 s: the path is narrow');
  expect(text).not.toContain('through dave');
});

test('status does not repeat a reason that the table of peers has', () => {
  const peers = [{ peer: 'bob', peerId: 'n2', path: 'tunnel', reason: 'it was asked for' }];
  expect(textOf([{}], peers).match(/it was asked for/g)).toHaveLength(1);
});

test('status says what cannot be known', () => {
  expect(textOf([{ unknown: 'its loss, since bob is old' }])).toContain(
    'Not known of bob: its loss, since bob is old.',
  );
  expect(textOf([{}])).not.toContain('Not known');
});

test('status and doctor leave out what an older daemon does not send', () => {
  expect(textOf([OF_OLDER_DAEMON])).not.toMatch(/undefined|NaN|LOST|goes through/);
  expect(checkTunnel(tunnelStatus({ ...TOO_NARROW, ...OF_OLDER_DAEMON }))).toMatchObject([
    { detail: 'bob is not carrying traffic.' },
  ]);
});

test('upgrade reports success only if the tunnel has the traffic', () => {
  expect(upgradeText({})).toBe('Success! bob is up: kernel WireGuard to bob at 192.0.2.2:5000');
  expect(upgradeText(TOO_NARROW)).toBe('bob exists, but the traffic stays on Tailscale for now: the path is narrow');
  expect(upgradeText({ state: 'closing' })).toBe('bob exists, but carries no traffic just now: it is closing');
});

test.for([
  ['192.0.2.2:5000', 1340, undefined],
  ['192.0.2.2:5000', 1300, '1240'],
  ['[2001:db8::2]:5000', 1340, '1260'],
] as const)(
  'a configured tunnel with an MTU of 1280 to %s, on a path of %d, is short of room: %s',
  ([endpoint, pathMtu, room]) => {
    const changes = { kind: 'configured', acls: false, endpoint, pathMtu } as const;
    const texts = [textOf([changes]), upgradeText(changes), checkTunnel(tunnelStatus(changes))[0]?.detail ?? ''];
    expect(
      texts.map((text) => /may be lost in bob: its MTU is 1280, but its path has room for (\d+)/.exec(text)?.[1]),
    ).toEqual([room, room, room]);
  },
);

test.for([
  [{}, []],
  [TOO_NARROW, ['bob is not carrying traffic: its path has an MTU of only 1300.']],
  [{ ...TOO_NARROW, reasonCode: 'lossy' }, ['bob is not carrying traffic (lossy).']],
  [{ ...TOO_NARROW, reasonCode: 'trial' }, []],
] as const)('doctor warns of a tunnel that is at fault (%#)', ([changes, details]) => {
  expect(checkTunnel(tunnelStatus(changes)).map(({ detail }) => detail)).toEqual(details);
});

test('status says why some UDP goes by Tailscale, only while it does', () => {
  expect(textOf([{ udpReason: 'bob is full' }])).toContain('Some UDP for bob goes by Tailscale: bob is full.');
  expect(textOf([{}, OF_OLDER_DAEMON])).not.toContain('UDP');
});
