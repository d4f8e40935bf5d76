import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { PEER_DEFAULTS } from '../../../../src/config/peer-keys.ts';
import { Rig } from './rig.ts';

const at = (address: string) => ({ type: 'peer-described', node: { endpoints: [{ address }] } });

beforeEach(() => void vi.spyOn(Math, 'random').mockReturnValue(1));
afterEach(() => void vi.restoreAllMocks());

test.for([
  [true, [0, 3, 15]],
  [false, [0]],
])(
  'where the addresses suggest a LAN: %s, it is searched at %j, and afresh when either host moves',
  ([isNear, times]) => {
    const rig = Rig.carrying({ kind: 'configured' });
    rig.replies['find-lan'] = () => [{ result: isNear }, 0];
    for (const event of [at('192.168.1.2'), at('192.168.1.3'), { type: 'host-moved' }])
      expect(
        rig
          .tell(event)
          .pass(20)
          .times(/find-lan/),
      ).toEqual(times);
    expect(
      rig
        .tell(at('192.168.1.3'))
        .pass(20)
        .times(/find-lan/),
    ).toEqual([]);
  },
);

test.for([
  { path: { kind: 'lan', endpoint: { address: '192.168.1.9' } } },
  { path: { kind: 'takeover', endpoint: { address: '198.51.100.2' } } },
  { settings: { ...PEER_DEFAULTS, Endpoint: 'bob.example:51820' } },
  { legacy: {} },
])('a tunnel is not moved onto the LAN with %o', (fields) => {
  expect(
    Rig.carrying(fields)
      .tell(at('192.168.1.2'))
      .pass(20)
      .take(/find-lan/),
  ).toEqual([]);
});

test.for([
  ['2001:db8::2', [0, 2, 6, 14, 30]],
  ['198.51.100.2', []],
])('when an address is deprecated, the path to %s gets the tries %j to move', ([address, times]) => {
  const rig = Rig.carrying({ path: { endpoint: { address } } });
  rig.replies['move-path'] = () => [{ error: { code: 'no-direct-path' } }, 0];
  expect(
    rig
      .tell({ type: 'address-deprecated' })
      .pass(200)
      .times(/move-path/),
  ).toEqual(times);
});

test.for([
  [{ result: 'best' }, [0]],
  [{ result: 'none-works' }, [0, 10, 20, 30]],
  [{ result: 'tried' }, [0, 5, 25]],
  [{ error: { code: 'no-direct-path' } }, [0, 5, 25]],
])(
  'a search for a better uplink that ends with %j is made at %j, and afresh when the host moves',
  ([outcome, times]) => {
    const rig = Rig.carrying({ kind: 'configured' });
    rig.replies['find-uplink'] = () => [outcome, 0];
    const searches = () =>
      rig
        .tell({ type: 'host-moved' })
        .pass(35)
        .times(/find-uplink/);
    expect(searches()).toEqual(times);
    expect(searches()[0]).toBe(0);
  },
);

test.for([{ path: { kind: 'takeover', endpoint: { address: '198.51.100.2' } } }, { legacy: {} }])(
  'a tunnel does not look for another uplink with %o',
  (fields) => {
    expect(
      Rig.carrying(fields)
        .tell({ type: 'host-moved' })
        .take(/find-uplink/),
    ).toEqual([]);
  },
);
