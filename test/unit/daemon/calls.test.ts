import { expect, test } from 'vitest';
import { randomKey } from '../../../src/common/keys.ts';
import { answerCall } from '../../../src/daemon/calls.ts';
import type { Host } from '../simulation/host.ts';
import { finish, pass, useVirtualTime, world } from '../simulation/world.ts';

useVirtualTime();

/** bob has a tunnel with alice, and accepts carol too. */
async function connected() {
  const sim = await world({ withCarol: true });
  sim.bob.daemonSettings = { accept: ['*'] };
  await finish(sim.alice.upgrade({ persist: true }));
  await pass(0.1);
  return { ...sim, id: sim.bob.tunnels[0].id };
}

/** Gives bob those messages from the caller, and gives his last reply. */
async function tell(bob: Host, caller: Host, messages: object[], purpose: 'talk' | 'callback' = 'talk') {
  const [ours, theirs] = bob.internet.wires(purpose);
  let reply: unknown;
  ours.listen(
    (text) => {
      reply = JSON.parse(text);
    },
    () => undefined,
  );
  for (const message of messages) ours.send(JSON.stringify({ request: 'abcdef', ...message }));
  const pair = await bob.daemon.tailnet.identify(caller.address);
  void answerCall(bob.daemon, { wire: theirs, pair } as never, purpose);
  await pass(0.2);
  ours.close();
  return reply;
}

function offer(tunnel: string, caller: Host, more = {}) {
  const terms = {
    ...{ interface: 'bob', addresses: [caller.address], publicKey: randomKey(), pskProof: null, keepalive: 10 },
    ...{ persist: false, forwards: false, masquerades: false },
  };
  const usual = { kind: 'transparent', isAutomatic: false, secret: randomKey(), expectInterface: null, existing: [] };
  return { type: 'offer', tunnel, terms, ...usual, ...more };
}

const recover = (tunnel: string) => ({ type: 'recover', tunnel, nonce: randomKey(), force: true });
const error = (code: string, words = '') => ({ type: 'error', code, message: expect.stringContaining(words) });
const ID_TAKEN = error('protocol-error', 'its tunnel id is taken');

test("a peer that names another's tunnel can neither take, end, move nor measure it", async () => {
  const { bob, carol, id } = await connected();
  const device = bob.device();
  await finish(bob.daemon.registry.update(bob.tunnels[0], { lifespan: 'on-demand' }));
  for (const [message, reply] of [
    [offer(id, carol, { kind: 'configured' }), ID_TAKEN],
    [{ type: 'down', tunnel: id, final: true }, { type: 'gone' }],
    [{ type: 'release', tunnel: id, isSlower: true }, { type: 'willing' }],
    [recover(id), error('no-such-tunnel')],
    [{ type: 'measure', tunnel: id }, error('no-such-tunnel')],
    [{ type: 'bench', tunnel: id }, error('no-such-tunnel')],
  ]) {
    expect(await tell(bob, carol, [message]), message.type).toMatchObject(reply);
    expect(bob.device(), message.type).toBe(device);
  }
  expect(await bob.status()).toMatchObject({ tunnels: [{ peer: 'alice', state: 'up' }], ended: [] });
  expect(bob.daemon.stats.pathDecisions.slower).toBe(0);
});

test("a peer can neither take nor end another's tunnel that is waiting to return", async () => {
  const { alice, bob, carol, id } = await connected();
  await finish(alice.down(true));
  alice.crash();
  expect(await tell(bob, carol, [offer(id, carol, { kind: 'configured' })])).toMatchObject(ID_TAKEN);
  await tell(bob, carol, [{ type: 'down', tunnel: id, final: true }]);
  expect(await bob.status()).toMatchObject({ tunnels: [], ended: [{ peer: 'alice', returning: true }] });
});

test("the tunnel's own peer cannot reuse its id while it has it, or for another kind, or move it without its keys", async () => {
  const { alice, bob, id } = await connected();
  const { listenPort } = bob.device();
  expect(await tell(bob, alice, [offer(id, alice)])).toMatchObject(ID_TAKEN);
  expect(await tell(bob, alice, [offer(id, alice, { kind: 'configured', existing: [id] })])).toMatchObject(ID_TAKEN);
  const guess = { type: 'proof', proof: randomKey() };
  expect(await tell(bob, alice, [recover(id), guess])).toMatchObject(error('key-mismatch'));
  expect(await bob.shown()).toMatchObject({ state: 'up', listenPort });
});

test('a callback is only for a tunnel that exists: to recover, release or end it', async () => {
  const { alice, bob, carol, id } = await connected();
  const fresh = offer('f'.repeat(32), carol);
  for (const message of [
    fresh,
    { type: 'trial', kind: 'transparent', secret: randomKey() },
    { type: 'measure', tunnel: id },
    { type: 'bench', tunnel: id },
  ]) {
    const refusal = error('protocol-error', `"${message.type}" out of turn`);
    expect(await tell(bob, carol, [message], 'callback')).toMatchObject(refusal);
  }
  for (const [message, type] of [
    [recover(id), 'challenge'],
    [{ type: 'release', tunnel: id, isSlower: false }, 'kept'],
    [{ type: 'down', tunnel: id, final: true }, 'gone'],
  ] as const)
    expect(await tell(bob, alice, [message], 'callback')).toMatchObject({ type });
  expect(bob.tunnels).toEqual([]);
  expect(await tell(bob, carol, [fresh])).not.toMatchObject({ type: 'error' });
});

test('a peer that the ACLs keep from calling ends its tunnel by being called back', async () => {
  const { alice, bob } = await connected();
  bob.mayCall = false;
  await finish(bob.down(), 1);
  expect(await alice.status()).toMatchObject({ tunnels: [], ended: [{ reason: 'bob took it down' }] });
});

test("doctor's trial punches nothing for a peer without consent", async () => {
  const { alice, bob } = await world({ kind: 'no consent' });
  const trial = { type: 'trial', kind: 'transparent', secret: randomKey() };
  expect(await tell(bob, alice, [trial, { type: 'willing' }])).toMatchObject(error('no-peer-file', 'has not allowed'));
});
