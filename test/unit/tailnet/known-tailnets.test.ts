import { expect, test, vi } from 'vitest';
import type { Peer } from '../../../src/tailnet/identity.ts';
import { type KnownTailnet, knownTailnetSchema, openKnownTailnets } from '../../../src/tailnet/known-tailnets.ts';
import { createPins } from '../../../src/tailnet/pins.ts';
import type { TailnetStatus } from '../../../src/tailnet/replies.ts';
import { recordingLog } from '../scratch.ts';
import { fakeTailscaled, node, pinFilesInMemory, statusOf, storeInMemory } from './fake-tailscaled.ts';

const NEW_SCOPE = expect.stringMatching(/^[0-9a-f]{12}$/);
const WORK = { tailnetName: 'work', self: node('alice', 7, { key: 'nodekey:work' }) };

async function host(store = storeInMemory<KnownTailnet>()) {
  const tailscaled = fakeTailscaled();
  const pins = createPins('/pins', pinFilesInMemory());
  const { log, lines } = recordingLog();
  const known = await openKnownTailnets({ store, api: tailscaled.api, pins, log });
  function scopeAfterLogin(status: Partial<TailnetStatus> = {}, controlUrl = 'https://one.example') {
    Object.assign(tailscaled, { status: statusOf(status), controlUrl });
    return known.scopeOf(tailscaled.status);
  }
  return { known, tailscaled, pins, store, lines, scopeAfterLogin };
}

test('the first tailnet has the empty scope, each other has its own, and a restart keeps them', async () => {
  const { scopeAfterLogin, store } = await host();
  const scopes = [await scopeAfterLogin(), await scopeAfterLogin(WORK)];
  expect(scopes).toEqual(['', NEW_SCOPE]);
  expect([...store.records.keys()]).toEqual(['first', scopes[1]]);
  for (const record of store.records.values()) expect(knownTailnetSchema.parse(record)).toEqual(record);
  expect([await scopeAfterLogin(), await scopeAfterLogin(WORK)]).toEqual(scopes);

  const restarted = await host(store);
  expect([await restarted.scopeAfterLogin(), await restarted.scopeAfterLogin(WORK)]).toEqual(scopes);
});

test.for([
  ['a renamed tailnet is the same', { tailnetName: 'renamed' }, 'https://one.example', ''],
  ['a new login to it is the same', { self: node('alice', 5, { key: 'nodekey:new' }) }, 'https://one.example', ''],
  ['another name and another node ID make another', WORK, 'https://one.example', NEW_SCOPE],
  [
    'the same names under another server make another',
    { self: node('alice', 1, { key: 'nodekey:new' }) },
    'https://two.example',
    NEW_SCOPE,
  ],
] as const)('%s', async ([, status, controlUrl, scope]) => {
  const { scopeAfterLogin } = await host();
  await scopeAfterLogin();
  expect(await scopeAfterLogin(status, controlUrl)).toEqual(scope);
});

test("a tailnet's old name does not lead to it once it has been renamed", async () => {
  const { scopeAfterLogin } = await host();
  await scopeAfterLogin();
  await scopeAfterLogin({ tailnetName: 'renamed' });
  expect(await scopeAfterLogin({ self: WORK.self })).toEqual(NEW_SCOPE);
});

test.for([undefined, node('alice', 1, { addresses: [] }), node('alice', 1, { id: '' })])(
  'while tailscaled is on no tailnet, the last one stands (%#)',
  async (self) => {
    const { scopeAfterLogin, known, store } = await host();
    expect([await scopeAfterLogin({ self }), known.ownAddresses(), store.records.size]).toEqual(['', [], 0]);
    await scopeAfterLogin();
    const work = await scopeAfterLogin(WORK);
    expect([await scopeAfterLogin({ self }), known.ownAddresses()]).toEqual([work, ['100.64.0.7']]);
  },
);

test('a login is looked into once, and saved only if it changes something', async () => {
  const { scopeAfterLogin, tailscaled, store, known } = await host();
  const prefs = vi.spyOn(tailscaled.api, 'prefs');
  const save = vi.spyOn(store, 'save');
  await scopeAfterLogin();
  await scopeAfterLogin();
  await scopeAfterLogin({ self: node('alice', 1, { key: 'nodekey:new' }) });
  expect([prefs.mock.calls.length, save.mock.calls.length, tailscaled.listings]).toEqual([2, 1, 0]);
  await scopeAfterLogin({ self: node('alice', 8, { id: '1', key: 'nodekey:new' }) });
  expect(known.ownAddresses()).toEqual(['100.64.0.8']);
});

test.for([WORK, { self: undefined }])(
  'a status from before a switch is refused, and not recorded (%#)',
  async (now) => {
    const { known, tailscaled, store } = await host();
    tailscaled.status = statusOf(now);
    await expect(known.scopeOf(statusOf())).rejects.toMatchObject({
      code: 'tailscale-unavailable',
      message: expect.stringContaining('changing its login'),
      hint: 'Try again.',
    });
    expect(store.records.size).toBe(0);
  },
);

test('a full disk is logged, and the scope is known all the same', async () => {
  const { scopeAfterLogin, store, lines } = await host();
  store.save = () => Promise.reject(new Error('disk full'));
  expect(await scopeAfterLogin()).toBe('');
  expect(lines[0]).toMatch(/^error: .*disk full/);
});

test.for([
  ['with one login, whatever they say', 1, { mallory: '2' }, ''],
  ['with two logins, if there are none', 2, {}, ''],
  ['with two logins, if the names match', 2, { bob: '2' }, ''],
  ['with two logins, if most names match', 2, { bob: '2', carol: '3', mallory: '4', gone: '8', lost: '9' }, ''],
  ['but not if only half match', 2, { bob: '2', mallory: '3' }, NEW_SCOPE],
  ['and not if none of their nodes is here', 2, { bob: '9' }, NEW_SCOPE],
] as const)("the pins of 2.0.0 are this tailnet's: %s", async ([, logins, pinned, scope]) => {
  const { scopeAfterLogin, tailscaled, pins } = await host();
  tailscaled.logins = logins;
  for (const [name, id] of Object.entries(pinned)) await pins.pin({ id, name } as Peer, 'own');
  expect(await scopeAfterLogin({ peers: [node('bob', 2), node('carol', 3), node('dave', 4)] })).toEqual(scope);
});

test("pins of 2.0.0 that were not this tailnet's wait for their own", async () => {
  const { scopeAfterLogin, tailscaled, pins } = await host();
  tailscaled.logins = 2;
  await pins.pin({ id: '2', name: 'bob' } as Peer, 'own');
  expect([await scopeAfterLogin({ ...WORK, peers: [] }), await scopeAfterLogin()]).toEqual([NEW_SCOPE, '']);
});
