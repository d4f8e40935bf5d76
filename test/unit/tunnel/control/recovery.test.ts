import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { PEER_DEFAULTS } from '../../../../src/config/peer-keys.ts';
import { Rig } from './rig.ts';

const CHECKS = /^check-path$/;
const failing =
  (code: string, afterMs = 0) =>
  () => [{ error: { code, message: `${code}.` } }, afterMs];
const configured = (fields = {}) => Rig.carrying({ kind: 'configured', ...fields });

beforeEach(() => void vi.spyOn(Math, 'random').mockReturnValue(1));
afterEach(() => void vi.restoreAllMocks());

test.for([
  ['an idle', 0, ['25: check-path', '29: bob is recovering: nothing has come from bob for 29 s']],
  ['a busy', 1000, ['2: check-path', '3: bob is recovering: nothing has come from bob for 3 s']],
])('%s tunnel that falls silent is checked, and is recovering unless that check is quick', ([, bytes, expected]) => {
  const rig = Object.assign(configured(), { isHeard: false, load: { in: 0, out: bytes } });
  expect([rig.pass(30).take(/check|bob/), rig.answer]).toEqual([expected, 'nowhere: path-dead']);
  rig.isHeard = true;
  expect([rig.pass(1).take(/bob/), rig.answer]).toEqual([
    [expect.stringMatching(/is back after/)],
    'tunnel: requested',
  ]);
});

test.for([
  ['has hung up', (rig) => rig.tell({ type: 'peer-daemon', isAway: true })],
  ['refuses calls', (rig) => Object.assign(rig.replies, { 'check-path': failing('peer-has-no-daemon') })],
  ['is the Python original', (rig) => Object.assign(rig.tunnel, { legacy: {} })],
])('where the peer %s, only the silence of WireGuard itself counts', ([, prepare]) => {
  const rig = Object.assign(configured(), { isHeard: false });
  prepare(rig);
  expect(rig.pass(200).times(/is recovering|ran out/)).toEqual([181, 181]);
});

test.for([
  ['peer-unreachable', [0, 0.5, 1, 1.5], 31],
  ['peer-lost', [0, 0.5, 1.5], 6],
  ['peer-has-no-daemon', [0], 1],
])(
  'a check after a move that fails with %s is repeated only while the tailnet may be returning',
  ([code, first, all]) => {
    const rig = configured();
    rig.replies['check-path'] = failing(code);
    const times = rig.tell({ type: 'host-moved' }).pass(60).times(CHECKS);
    expect([times.filter((at) => at < 2), times.length, rig.answer]).toEqual([first, all, 'tunnel: requested']);
  },
);

test('repairs back off, start afresh when the host moves, and wait for one that the peer leads', () => {
  const rig = configured({ settings: { ...PEER_DEFAULTS, 'recover-tries': -1 } });
  rig.replies['check-path'] = failing('no-direct-path');
  rig.tell({ type: 'path-checked', works: false });
  expect(rig.pass(50).times(CHECKS)).toEqual([0, 0.5, 1.5, 3.5, 7.5, 15.5, 30.5, 45.5]);
  expect(rig.controller.traffic.reason).toEqual({ code: 'repair-failed', text: 'no-direct-path.' });
  rig.tell({ type: 'maintenance', isUnderWay: true }).tell({ type: 'host-moved' }).pass(5);
  expect(rig.tell({ type: 'maintenance', isUnderWay: false }).pass(1).times(CHECKS)).toEqual([5, 5.5]);
  expect(rig.tell({ type: 'path-checked', works: true }).pass(60).times(CHECKS)).toEqual([]);
});

test.for([
  ['tunnel-ended', 'bob took it down'],
  ['no-such-tunnel', 'bob no longer has its end'],
])('the answer %s ends the tunnel', ([code, reason]) => {
  const rig = configured();
  rig.replies['check-path'] = failing(code);
  expect(rig.tell({ type: 'host-moved' }).pass(5).take(/bob/)).toEqual([`0: ${reason}`]);
});

test('with recover-tries at 0, a failed check ends the tunnel at once', () => {
  const rig = configured({ settings: { ...PEER_DEFAULTS, 'recover-tries': 0 } });
  expect(rig.tell({ type: 'path-checked', works: false }).take(/tries/)).toEqual([
    '0: its path died, and recover-tries is 0',
  ]);
});

test('a tunnel on which the peer is heard is not removed for a check that failed long ago', () => {
  const rig = configured();
  rig.replies['check-path'] = failing('peer-unreachable', 5000);
  rig.tell({ type: 'path-checked', works: false }).pass(300);
  expect([rig.answer, rig.controller.recovery.triesLeft(rig.now)]).toEqual(['nowhere: repair-failed', 0]);
  rig.take();
  expect(
    rig
      .tell({ type: 'path-checked', works: false })
      .pass(1)
      .take(/ran out/),
  ).toHaveLength(1);
});

test.for([
  [{ kind: 'configured' }, [3, 0]],
  [{ kind: 'transparent', origin: 'command' }, [null, null]],
  [{ kind: 'transparent', origin: 'peer' }, [null, 0]],
  [{ kind: 'transparent', overrides: { 'recover-tries': 3 } }, [3, null]],
  [{ kind: 'transparent', lifespan: 'on-demand' }, [null, 0]],
])('%j has the recover-tries and recreate-tries %j', ([fields, expected]) => {
  const rig = new Rig(fields);
  const tries = () => ['recover-tries', 'recreate-tries'].map((setting) => rig.controller.recovery.triesOf(setting));
  expect(tries()).toEqual(expected);
  rig.tell({ type: 'kill-switch', isOn: true });
  expect(tries()).toEqual([null, fields.lifespan ? 0 : null]);
});
