// What real daemons tell each other of their gates. alice is the client, and the ACLs do not let bob call her.
import { expect, test } from 'vitest';
import { noticeSchema } from '../../../../src/protocol/notices.ts';
import { finish, pass, useVirtualTime, world } from '../../simulation/world.ts';
import { aclRule } from '../../support/hosts.ts';

useVirtualTime();

const ANYWHERE = ['0.0.0.0/0', '::/0'];

async function clientAndServer(client = {}) {
  const sim = await world({ kind: 'transparent' });
  const { alice, bob } = sim;
  Object.assign(alice, client).tailscaled.filter = [aclRule(ANYWHERE, ANYWHERE, [1])];
  await finish(alice.upgrade());
  await pass(3);
  /** The way that the datagram took, or `lost`. */
  async function send(from, sport: number, dport: number, more = {}) {
    let way = 'lost';
    from.sendPacket(from.peer, { protocol: 'udp', sport, dport, ...more }, 100, (by) => {
      way = by;
    });
    await pass(0.2);
    return way;
  }
  return {
    ...sim,
    send,
    ask: (port = 4000) => send(alice, port, 7),
    push: (port = 4000, more = {}) => send(bob, 7, port, more),
  };
}

test("only the request goes by Tailscale, and a push that nobody asked for is left to tailscaled's judgment", async () => {
  const { ask, push } = await clientAndServer();
  expect([await push(), await ask(), await push(), await ask()]).toEqual([
    'tailscale',
    'tailscale',
    'tunnel',
    'tunnel',
  ]);
  await pass(30);
  expect(await push()).toBe('tunnel');
});

test('test connections, which stand in for probes, do not undo the report', async () => {
  const { ask, push } = await clientAndServer({ dropsProbes: true });
  await pass(20);
  await ask();
  for (let second = 0; second < 10; second++) {
    expect(await push(4000, { isReply: true })).toBe('tunnel');
    await pass(1);
  }
});

test('the last report of a peer that now runs an older version is not believed', async () => {
  const { bob, ask, push } = await clientAndServer();
  Object.assign(bob.tunnels[0].theirs, { capabilities: [] });
  await finish(bob.daemon.reconcile());
  await ask();
  expect([bob.traffic().by, await push(4000, { isReply: true })]).toEqual(['tunnel', 'tailscale']);
});

test('a change of the ACLs reaches the sender, and leaves its streams in the tunnel', async () => {
  const { alice, ask, push } = await clientAndServer();
  await ask();
  expect([await push(1), await push(2)]).toEqual(['tunnel', 'tailscale']);
  alice.tailscaled.filter = [aclRule(ANYWHERE, ANYWHERE, [2])];
  await pass(3);
  expect([await push(1), await push(2), await push()]).toEqual(['tailscale', 'tunnel', 'tunnel']);
});

test.for([
  [
    'a new daemon',
    ({ alice }) => {
      alice.crash();
      return finish(alice.start());
    },
  ],
  ['a table that was loaded anew', ({ alice }) => alice.flushRuleset()],
  ['a change of routes', ({ alice }) => alice.reload({ 'carry-routes': false })],
  [
    'a time without ACLs',
    async ({ alice }) => {
      alice.tailscaled.fault = 'stopped';
      await pass(3);
      alice.tailscaled.fault = undefined;
    },
  ],
])('after %s at the client, a stream goes by Tailscale until she asks again', async ([, mishap]) => {
  const sim = await clientAndServer();
  const { bob, ask, push } = sim;
  await ask();
  await mishap(sim);
  await pass(20);
  expect([bob.traffic().by, await push()]).toEqual(['tunnel', 'tailscale']);
  await ask();
  expect(await push()).toBe('tunnel');
});

test('a full set moves new flows to Tailscale, and shows on both hosts for as long as it lasts', async () => {
  const { alice, bob, ask, push } = await clientAndServer();
  const reasons = async () => [(await alice.shown()).udpReason, (await bob.shown()).udpReason];
  const metric = async () =>
    /^wirescale_udp_flows_full\{.*\} (.)$/m.exec(await finish(bob.command({ command: 'metrics' })))[1];
  await ask();
  alice.byteCounters.flows_overflowed = new Map([['0.0.0.0', 1]]);
  await pass(5);
  await ask(4001);
  expect([await push(), await push(4001), await metric()]).toEqual(['tunnel', 'tailscale', '1']);
  expect(await reasons()).toEqual(
    ['this host', 'alice'].map((host) => `${host} has had more UDP flows than it can record`),
  );
  expect(alice.lines.filter((line) => line.includes('too many UDP flows'))).toHaveLength(1);
  alice.byteCounters.flows_overflowed.clear();
  await pass(3);
  expect([await reasons(), await metric()]).toEqual([[null, null], '0']);
});

test('ACLs too long for a notice are left out of it', async () => {
  const { alice, bob, ask, push } = await clientAndServer();
  alice.tailscaled.filter = Array.from({ length: 2000 }, (_, index) =>
    aclRule(ANYWHERE, ANYWHERE, [10_000 + 2 * index]),
  );
  await pass(3);
  await ask();
  expect([bob.traffic().by, await push(10_000), await push()]).toEqual(['tunnel', 'tailscale', 'tunnel']);
});

const OPENING = { sources: ['10.0.0.0/8'], destinations: ['10.0.0.0/8'], ports: [[1, 2]] };
const parse = (changes: object) =>
  noticeSchema.safeParse({
    type: 'state',
    tunnel: '0'.repeat(32),
    gate: { ports: [], udp: { open: [{ ...OPENING, ...changes }], epoch: 1, isFull: false } },
  });

test.for([
  { sources: [] },
  { sources: ['::/0'] },
  { destinations: ['10.0.0.0/8', '::/0'] },
  { destinations: ['10.0.0.0/8 }'] },
  { sources: ['10.0.0.0/8', 'ten'] },
  { ports: [] },
  { ports: [[2, 1]] },
  { ports: [[1, 65536]] },
])('an opening that nft would refuse is refused: %j', (changes) => {
  expect(parse(changes).success).toBe(false);
});

test('overlaps in an opening are merged', () => {
  const networks = ['10.0.0.0/8', '10.1.0.0/16'];
  const { data } = parse({
    sources: networks,
    destinations: networks,
    ports: [
      [1, 2],
      [2, 2],
    ],
  });
  expect(data.gate.udp.open).toEqual([OPENING]);
});
