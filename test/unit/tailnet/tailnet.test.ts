import { describe, expect, test } from 'vitest';
import { WirescaleError } from '../../../src/common/errors.ts';
import type { TailnetStatus } from '../../../src/tailnet/replies.ts';
import { createTailnet, findPeer } from '../../../src/tailnet/tailnet.ts';
import { fakeTailscaled, node } from './fake-tailscaled.ts';

const BOB = { id: '2', name: 'bob', address: '100.64.0.2' };
const OTHER_TAILNET = '0123456789ab';
const PAIR = { self: { id: '1', name: 'alice' }, peer: { id: '2', name: 'bob' } };

function tailnetWith(status: Partial<TailnetStatus> = {}, scope = '') {
  const tailscaled = fakeTailscaled(status);
  const tailnet = createTailnet(tailscaled.api, { scopeOf: async () => scope, ownAddresses: () => [] });
  return { tailnet, tailscaled };
}

const refusal = (code: string, words: RegExp) => ({
  code,
  message: expect.stringMatching(words),
  hint: expect.stringMatching(/\w/),
});

describe('identify', () => {
  test("names the peer that owns an address, with its tailnet's scope, without listing every peer", async () => {
    const { tailnet, tailscaled } = tailnetWith();
    expect(await tailnet.identify(BOB.address)).toMatchObject(PAIR);
    expect(tailscaled.listings).toBe(0);
    expect((await tailnetWith({}, OTHER_TAILNET).tailnet.identify(BOB.address)).peer.id).toBe(`${OTHER_TAILNET}:2`);
  });

  test.for([
    ['an address that no node owns', '192.0.2.7'],
    ['this node itself', '100.64.0.1'],
  ])('refuses %s', async ([, address]) => {
    await expect(tailnetWith().tailnet.identify(address)).rejects.toMatchObject(
      refusal('not-trusted', /not the address of a peer/),
    );
  });

  test('refuses everyone while this node is logged out', async () => {
    await expect(tailnetWith({ state: 'NeedsLogin' }).tailnet.identify(BOB.address)).rejects.toThrow('logged out');
  });
});

describe('find', () => {
  test('asks whois first, and lists the peers only to follow a node to a new address', async () => {
    const { tailnet, tailscaled } = tailnetWith();
    expect([await findPeer(tailnet, BOB), tailscaled.listings]).toMatchObject([PAIR, 0]);
    const peers = [node('mallory', 2, { id: '9' }), node('bob', 3, { id: '2' })];
    expect((await tailnetWith({ peers }).tailnet.find(BOB)).peer).toMatchObject({ id: '2', addresses: ['100.64.0.3'] });
  });

  test.for([
    ['has left', []],
    ['has lost its name and address to another node', [node('bob', 2, { id: '9' })]],
    ['is listed with an address that whois gives to another', [node('mallory', 2, { id: '9' }), node('bob', 2)]],
    ['is listed with no address', [node('bob', 2, { addresses: [] })]],
  ] as const)('finds no node that %s', async ([, peers]) => {
    const { tailnet } = tailnetWith({ peers });
    expect(await tailnet.find(BOB)).toBeUndefined();
    await expect(findPeer(tailnet, BOB)).rejects.toMatchObject(refusal('unknown-peer', /bob has left/));
  });

  test("does not take another tailnet's node 2 for bob", async () => {
    await expect(tailnetWith({}, OTHER_TAILNET).tailnet.find(BOB)).rejects.toMatchObject(
      refusal('unknown-peer', /switched from/),
    );
  });
});

describe('checkValidity', () => {
  test('vouches for a peer that is there, even if it is offline or its key expires later', async () => {
    const peers = [node('bob', 2, { online: false, keyExpiry: Date.now() + 3_600_000 })];
    expect((await tailnetWith({ peers }).tailnet.checkValidity([BOB])).get('2')).toMatchObject({ peer: PAIR.peer });
  });

  test.for([
    ['this node is logged out', { state: 'NeedsLogin', self: undefined }, '', /logged out/],
    ["this node's key has expired", { self: node('alice', 1, { keyExpiry: 1 }) }, '', /this node .* expired/],
    ['this host is on another tailnet', {}, OTHER_TAILNET, /another tailnet/],
    ['the peer has left', { peers: [] }, '', /bob has left/],
    ['the peer is unsigned', { peers: [node('bob', 2, { isUnsigned: true })] }, '', /not signed bob/],
    ['the peer is flagged as expired', { peers: [node('bob', 2, { expired: true })] }, '', /bob has expired/],
    ["the date of the peer's key has passed", { peers: [node('bob', 2, { keyExpiry: 1 })] }, '', /bob has expired/],
  ] as const)('revokes when %s', async ([, status, scope, reason]) => {
    const validity = await tailnetWith(status, scope).tailnet.checkValidity([BOB]);
    expect([...validity]).toEqual([['2', { revoked: expect.stringMatching(reason) }]]);
  });

  test.for([{ state: 'Stopped' }, { state: 'Starting', peers: [] }, { state: 'NoState', self: undefined }])(
    'gives no verdict while tailscaled is $state',
    async (status) => expect((await tailnetWith(status).tailnet.checkValidity([BOB])).size).toBe(0),
  );

  test('does not take a peer for gone if tailscaled stops in the middle of the check', async () => {
    const { tailnet, tailscaled } = tailnetWith();
    tailscaled.api.whois = async () => void Object.assign(tailscaled.status, { state: 'Stopped', peers: [] });
    expect((await tailnet.checkValidity([BOB])).size).toBe(0);
  });

  test('gives no verdict while tailscaled is away, but passes on any other error', async () => {
    const { tailnet, tailscaled } = tailnetWith();
    tailscaled.api.status = () => Promise.reject(new WirescaleError('tailscale-unavailable', 'away', { hint: '' }));
    expect((await tailnet.checkValidity([BOB])).size).toBe(0);
    tailscaled.api.status = () => Promise.reject(new Error('a bug'));
    await expect(tailnet.checkValidity([BOB])).rejects.toThrow('a bug');
  });
});

test('resolve gives what whois says of the node, and what the listing says of whether it is online', async () => {
  const { tailnet, tailscaled } = tailnetWith();
  tailscaled.api.whois = async () => node('bob', 2, { isUnsigned: true, online: false });
  expect((await tailnet.resolve('bob')).peer).toMatchObject({ id: '2', isUnsigned: true, online: true });
  tailscaled.api.whois = async () => undefined;
  await expect(tailnet.resolve('bob')).rejects.toThrow('bob has left');
});

test('everyone and status name the nodes and the scope', async () => {
  const { tailnet } = tailnetWith();
  expect(await tailnet.everyone()).toMatchObject({ self: PAIR.self, peers: [PAIR.peer] });
  expect(await tailnet.status()).toMatchObject({ state: 'Running', scope: '', peers: [] });
});

test("a peer's outside addresses are its first three public ones, the direct path's first", async () => {
  const at = (address: string) => ({ address, port: 41641 });
  const endpoints = ['10.0.0.2', '198.51.100.1', '198.51.100.2', '198.51.100.3', '198.51.100.4'].map(at);
  const { tailnet, tailscaled } = tailnetWith({ peers: [node('bob', 2, { endpoints })] });
  const { peer } = await tailnet.resolve('bob');
  tailscaled.api.directEndpoint = async () => at('198.51.100.2');
  expect(await tailnet.addressesOutside(peer)).toEqual(['198.51.100.2', '198.51.100.1', '198.51.100.3']);
  tailscaled.api.directEndpoint = tailscaled.api.whois = async () => undefined;
  expect(await tailnet.addressesOutside(peer)).toEqual([]);
});

test("the home region's STUN server comes first", async () => {
  const { tailnet, tailscaled } = tailnetWith();
  const region = (name: string) => ({ RegionCode: name, Nodes: [{ HostName: name }] });
  tailscaled.api.derpMap = async () => ({ Regions: { 1: region('far'), 2: region('home') } });
  expect([(await tailnet.stunServers()).map(({ host }) => host), tailscaled.listings]).toEqual([['home', 'far'], 0]);
});
