import { expect, test } from 'vitest';
import { formatRoute, formatRule } from '../../../src/routing/model.ts';
import { EXIT_OUTER_MARK, OUTER_MARK, TABLE, TAILSCALE_MARK } from '../../../src/routing/numbers.ts';
import { entryFor, tableFor } from '../../../src/routing/uplinks.ts';
import { seeded } from '../simulation/internet.ts';
import { snapshot, wantedWith } from '../support/hosts.ts';

const lookup = (table: number) => ({ kind: 'lookup', table });
const rule = (priority: number, action: object, value?: number, mask = 0xffff_ffff, more = {}) => ({
  ...{ family: 4, priority, action, isInverted: false, isForOthers: false, ...more },
  mark: value === undefined ? undefined : { value, mask },
});
const tailscales = (priority: number, action: object) => rule(priority, action, 0x80000, 0xff0000);
const USUAL = [
  tailscales(5210, lookup(TABLE.main)),
  tailscales(5230, lookup(TABLE.default)),
  tailscales(5250, { kind: 'unreachable' }),
  rule(5270, lookup(TABLE.tailscale)),
  rule(32766, lookup(TABLE.main)),
];
const PROVIDER = (priority: number) => rule(priority, lookup(51820), 51820, undefined, { isInverted: true });
const byPriority = (rules) => rules.toSorted((a, b) => a.priority - b.priority);

/** Gives the function that walks the host's rules and ours as the kernel would, and names the table that answers. */
function hostWith(added: object[], input = {}, more = {}) {
  const foreignRules = byPriority([...USUAL, ...added]);
  const host = snapshot({ foreignRules, families: [4], ...more });
  const rules = byPriority([...foreignRules, ...wantedWith(host, [], { ports: [{ port: 4000 }], ...input }).rules]);
  return (mark: number, port = 4000, emptyTables: number[] = []) => {
    let from = 0;
    for (const { priority, action, mark: test, sourcePorts, isInverted = false, isForOthers } of rules) {
      const hasPort = !sourcePorts || (port >= sourcePorts[0] && port <= sourcePorts[1]);
      const matches = hasPort && !isForOthers && (!test || ((mark ^ test.value) & test.mask) === 0);
      if (priority < from || matches === isInverted) continue;
      if (action.kind === 'goto') from = action.priority;
      if (action.kind === 'unreachable') return 'unreachable';
      if (action.kind === 'lookup' && !emptyTables.includes(action.table)) return action.table;
    }
  };
}

test.for([
  ["a provider's full tunnel that was there before Tailscale", [PROVIDER(32765)], TABLE.main],
  ['one that came after it', [PROVIDER(5209)], 51820],
  ["mwan3's third uplink", [rule(2003, lookup(3), 0x300, 0x3f00)], TABLE.main],
  ["a rule right behind Tailscale's", [rule(5251, lookup(3))], TABLE.main],
  ["a rule for Tailscale's mark", [tailscales(100, lookup(3))], 3],
  ['such a rule for another user', [rule(100, lookup(3), 0x80000, 0xff0000, { isForOthers: true })], TABLE.main],
])("under %s, our packets get the table that Tailscale's get", ([, rules, table]) => {
  const tableOf = hostWith(rules);
  expect([TAILSCALE_MARK.value, OUTER_MARK, EXIT_OUTER_MARK].map((mark) => tableOf(mark, 1))).toEqual([
    table,
    table,
    table,
  ]);
});

test("under any rules on marks, our packets and the check of their replies go as Tailscale's, and no others change", () => {
  const random = seeded(1);
  const pick = <T>(...items: T[]) => items[Math.floor(random() * items.length)];
  for (let run = 0; run < 200; run++) {
    const rules = [100, 101, 102, 103, 105, 5209, 5251, 30000].flatMap((priority) => {
      const [value, mask] = pick(
        [0x80000, 0xff0000],
        [0x300, 0x3f00],
        [4, 4],
        [0, 0xff],
        [0, 0xff0000],
        [0x10000, 0x10000],
      );
      return random() < 0.5 ? [] : rule(priority, lookup(priority), value, mask, { isInverted: random() < 0.3 });
    });
    const empty = [TABLE.main, TABLE.default, ...rules.map(({ priority }) => priority)].filter(() => random() < 0.4);
    const tableOf = hostWith(rules, {}, { hasStrictRpFilter: true });
    const wanted = tableOf(TAILSCALE_MARK.value, 1, empty);
    const ours = [OUTER_MARK, EXIT_OUTER_MARK, ...(empty.includes(TABLE.main) ? [] : [0, 0x8d0000])];
    const context = rules.map(formatRule).join('\n');
    expect(
      ours.map((mark) => tableOf(mark, 4000, empty)),
      context,
    ).toEqual(ours.map(() => wanted));
    expect(tableOf(0x304, 1, empty), context).toBe(hostWith(rules, { ports: [] })(0x304, 1, empty));
  }
});

test.for([
  ["a peer file's FwMark", 0x51, { fwMark: 0x51 }],
  ['our own mark', OUTER_MARK, {}],
])("a rule of root's for %s is obeyed, and Tailscale's table is still skipped", ([, mark, egress]) => {
  const tableOf = hostWith([rule(30000, lookup(3), mark)], { ports: [{ port: 4000, ...egress }] });
  expect([tableOf(mark), tableOf(mark, 4000, [3])]).toEqual([3, TABLE.main]);
});

test("a hook's rule for all but the tunnel's own packets does not lead those into the tunnel", () => {
  expect(hostWith([rule(100, lookup(3), OUTER_MARK, undefined, { isInverted: true })])(OUTER_MARK)).toBe(TABLE.main);
});

test('"uplinks" overrules the rules of the host, and a port that is bound to no entry may use any', () => {
  const uplinks = ['eth1', 'eth0'];
  const ports = [
    { port: 4000, uplink: 'eth0' },
    { port: 4001, uplink: 'eth1', fwMark: 0x51 },
    { port: 4002, uplink: 'gone' },
  ];
  const tableOf = hostWith([PROVIDER(99)], { uplinks, ports });
  expect([tableOf(OUTER_MARK, 4000), tableOf(0x51, 4001), tableOf(OUTER_MARK, 4002), tableOf(0, 1)]).toEqual([
    ...[2, 1, 0].map((offset) => TABLE.uplinks + offset),
    51820,
  ]);
});

test.for([
  [['eth0', 'eth*'], { eth0: 'eth0', eth1: 'eth*', veth0: undefined }],
  [['!wwan*'], { eth0: '*', wwan0: undefined }],
  [['eth*', '!eth1'], { eth0: 'eth*', eth1: undefined, wlan0: undefined }],
  [['eth0.1'], { 'eth0.1': 'eth0.1', eth0x1: undefined, 'eth0.10': undefined }],
])('with uplinks = %j, the links belong to %j', ([uplinks, entries]) => {
  expect(Object.keys(entries).map((link) => entryFor(uplinks, link))).toEqual(Object.values(entries));
});

test("an entry's table has the best routes of its links, and refuses the rest", () => {
  const route = (destination: string, device: string, gateway?: string, table: number = TABLE.main) => ({
    destination,
    device,
    gateway,
    table,
  });
  const hostRoutes = [
    ...[
      route('0.0.0.0/0', 'wwan0', '10.3.0.1'),
      route('0.0.0.0/0', 'eth0', '10.0.0.1'),
      route('0.0.0.0/0', 'wlan0', '10.2.0.1'),
    ],
    ...[route('10.1.0.0/24', 'eth1'), route('10.9.0.0/16', '')],
    ...[route('0.0.0.0/0', 'eth1', '10.1.0.1', 3), route('::/0', 'vpn', undefined, 51820)],
  ];
  const uplinks = ['eth1', '*', '!wwan0'];
  const { routes } = wantedWith(snapshot({ hostRoutes }), [], { uplinks, ports: [{ port: 4000 }] });
  const tableOf = (entry?: string) =>
    routes
      .filter(({ table }) => table === tableFor(uplinks, entry))
      .map((each) => formatRoute(each).replace(/^route | table.*/g, ''))
      .sort();
  const refusals = ['0.0.0.0/0 unreachable', '10.9.0.0/16 unreachable', '::/0 unreachable'];
  const [byEth0, lan] = ['0.0.0.0/0 via 10.0.0.1 dev eth0', '10.1.0.0/24 dev eth1'];
  expect(tableOf('eth1')).toEqual(['0.0.0.0/0 via 10.1.0.1 dev eth1', lan, ...refusals].sort());
  expect(tableOf('*')).toEqual([byEth0, ...refusals].sort());
  expect(tableOf()).toEqual([byEth0, lan, ...refusals].sort());
});

test.for([
  [0, []],
  [32765, ['IPv4 rule 5264: to 10.9.0.0/24 lookup 255', 'IPv4 rule 5264: lookup 255']],
])("with the local table's rule at %i, our routes get the rules %j", ([priority, wanted]) => {
  const host = snapshot({ foreignRules: [rule(priority, lookup(TABLE.local))] });
  const routed = [{ interface: 'bob', addresses: [], allowedIps: ['10.9.0.0/24', 'fd00::/64'], table: 'auto' }];
  const exit = { routes: [{ destination: '0.0.0.0/0', device: 'bob', table: TABLE.exit }] };
  const { rules } = wantedWith(host, [exit], { routed });
  expect(rules.filter(({ action }) => action.table === TABLE.local).map(formatRule)).toEqual(wanted);
});
