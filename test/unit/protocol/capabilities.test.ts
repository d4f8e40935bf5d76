import { expect, test } from 'vitest';
import { ownOperation } from '../../../src/common/report.ts';
import { CAPABILITIES, hasCapability } from '../../../src/protocol/capabilities.ts';
import { releaseTunnel } from '../../../src/tunnel/negotiate/release.ts';
import type { Host } from '../simulation/host.ts';
import { finish, pass, useVirtualTime, world } from '../simulation/world.ts';

useVirtualTime();

/** How each version differs on the wire: the fields that it sends otherwise, and the messages that it cannot read. */
const VERSIONS = {
  '2.0.0': {
    fields: { capabilities: undefined, isUserspace: undefined, saysSent: undefined },
    unknown: ['release', 'measure', 'sent'],
  },
  '2.1.0': { fields: { capabilities: undefined }, unknown: [] },
  'this version': { fields: {}, unknown: [] },
  'a later version': { fields: { capabilities: ['teleport', ...CAPABILITIES] }, unknown: [] },
  'a later version without release': { fields: { capabilities: ['teleport', 'sent'] }, unknown: ['release'] },
};
type Version = keyof typeof VERSIONS;

/** Makes the host's calls look like that version's, and collects the types of the messages that it gets. */
function actAs(host: Host, version: Version) {
  const { fields, unknown } = VERSIONS[version];
  const received: string[] = [];
  const rewrite = (text: string) =>
    JSON.stringify(JSON.parse(text), (key, value) => (key in fields ? fields[key] : value));
  host.tap = (wire, purpose) =>
    purpose === 'line'
      ? wire
      : {
          ...wire,
          send: (text) => wire.send(rewrite(text)),
          listen: (onText, onClose) =>
            wire.listen((text) => {
              const { type } = JSON.parse(text);
              received.push(type);
              onText(unknown.includes(type) ? '{"type":"unknown"}' : text);
            }, onClose),
        };
  return received;
}

const operationOf = ({ daemon }: Host) => ownOperation(daemon.log, daemon.tasks.signal);

/** A tunnel for a benchmark, between alice and a bob of that version. */
async function borrowed(version: Version, caller = 'alice') {
  const sim = await world();
  const received = actAs(sim.bob, version);
  const host = sim[caller];
  const pair = await host.daemon.tailnet.resolve(host.peer.name);
  await finish(host.daemon.manager.upgrades.initiate(pair, { settings: {}, lifespan: 'bench' }, operationOf(host)));
  await pass(0.1);
  return { ...sim, received };
}

/** alice's release must end the tunnel for good, whether or not she asks. */
async function expectRelease(alice: Host) {
  await finish(releaseTunnel(alice.daemon, alice.tunnels[0], { reason: 'it is idle' }, operationOf(alice)));
  expect(await alice.peer.status()).toMatchObject({
    tunnels: [],
    ended: [{ reason: expect.stringMatching(/^alice took it down/) }],
  });
}

test.for([
  [{}, []],
  [{ isUserspace: false }, ['release', 'measure', 'sent']],
  [{ saysSent: true }, ['release', 'measure', 'sent']],
  [{ capabilities: [], isUserspace: false, saysSent: true }, []],
  [{ capabilities: ['teleport', 'measure'] }, ['measure']],
] as const)('a peer that announces %j can do %j', ([announcement, expected]) => {
  expect(CAPABILITIES.filter((each) => hasCapability(announcement, each))).toEqual(expected);
});

test.for<[Version, string, boolean]>([
  ['2.0.0', 'alice', false],
  ['2.0.0', 'bob', false],
  ['2.1.0', 'alice', true],
  ['2.1.0', 'bob', true],
  ['a later version', 'alice', true],
  ['a later version without release', 'alice', false],
])(
  'with a peer of %s and a tunnel that %s made, whether "release" is sent is %s',
  async ([version, caller, isSent]) => {
    const { alice, received } = await borrowed(version, caller);
    await expectRelease(alice);
    expect(received.includes('release')).toBe(isSent);
  },
);

test.for<[Version, Version, string, boolean]>([
  ['2.0.0', 'this version', 'alice', true],
  ['2.0.0', '2.1.0', 'bob', true],
  ['this version', '2.0.0', 'alice', false],
])(
  'capabilities follow a peer from %s to %s at a recovery by %s, and are saved',
  async ([from, to, caller, isSent]) => {
    const sim = await borrowed(from);
    const { alice, bob } = sim;
    const received = actAs(bob, to);
    await finish(sim[caller].command({ command: 'recover', name: sim[caller].peer.name }));
    await pass(0.1);
    // A daemon that starts releases the tunnel of an unfinished benchmark.
    alice.crash();
    await finish(alice.start());
    await pass(1);
    expect([received.includes('release'), bob.tunnels]).toEqual([isSent, []]);
  },
);
