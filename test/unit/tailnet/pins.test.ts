import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import type { Peer } from '../../../src/tailnet/identity.ts';
import { createPins } from '../../../src/tailnet/pins.ts';
import { scratchFolder } from '../scratch.ts';
import { pinFilesInMemory } from './fake-tailscaled.ts';

const SCOPE = '0123456789ab';
const bob = { id: '2', name: 'bob' } as Peer;
const impostor = { id: '9', name: 'bob' } as Peer;
const inMemory = () => createPins('/pins', pinFilesInMemory());

test('a name belongs to the first node that is pinned to it, until root forgets that', async () => {
  const pins = inMemory();
  await pins.verify(impostor);
  await pins.pin(bob, 'own');
  await pins.pin(impostor, 'own');
  await pins.verify(bob);
  await expect(pins.verify(impostor)).rejects.toMatchObject({
    code: 'identity-changed',
    message: expect.stringContaining('bob is not the node'),
    hint: expect.stringContaining('wirescale forget bob'),
  });
  expect([await pins.forget('', 'bob'), await pins.forget('', 'bob')]).toEqual([true, false]);
  await pins.verify(impostor);
});

test('each tailnet has pins of its own', async () => {
  const pins = inMemory();
  const other = { ...bob, id: `${SCOPE}:2` };
  await pins.pin(bob, 'own');
  await pins.verify(other);
  await pins.pin(other, 'own');
  expect([...(await pins.list('')), ...(await pins.list(SCOPE))]).toEqual([
    ['bob', '2'],
    ['bob', other.id],
  ]);
});

test("a node that has spoken our protocol is never taken for the original's again", async () => {
  const pins = inMemory();
  const spoken = [await pins.hasSpokenOwnProtocol(bob)];
  for (const protocol of ['legacy', 'own', 'legacy'] as const) {
    await pins.pin(bob, protocol);
    spoken.push(await pins.hasSpokenOwnProtocol(bob));
  }
  expect(spoken).toEqual([false, false, true, true]);
});

test("a node of the original's does not take over a pin either", async () => {
  const pins = inMemory();
  await pins.pin(bob, 'legacy');
  await pins.pin(impostor, 'legacy');
  expect((await pins.list('')).get('bob')).toBe('2');
});

test('on disk, a damaged pin matches no node, and one of 2.0.0 counts as our own protocol', async () => {
  const folder = scratchFolder();
  const pins = createPins(folder);
  await pins.pin(bob, 'own');
  expect(readFileSync(`${folder}/bob.json`, 'utf8')).toBe('{"version":1,"nodeId":"2","protocol":"own"}\n');
  writeFileSync(`${folder}/carol.json`, '{"nodeId":"3"}');
  writeFileSync(`${folder}/dave.json`, '{"nodeId":');
  writeFileSync(`${folder}/erin.json.new`, '{"nodeId":"5"}');
  const carol = { id: '3', name: 'carol' } as Peer;
  const dave = { id: '4', name: 'dave' } as Peer;
  await expect(pins.verify(dave)).rejects.toMatchObject({ code: 'identity-changed' });
  expect([await pins.hasSpokenOwnProtocol(carol), await pins.hasSpokenOwnProtocol(dave)]).toEqual([true, true]);
  expect(Object.fromEntries(await pins.list(''))).toEqual({ bob: '2', carol: '3', dave: '' });
  expect((await pins.list(SCOPE)).size).toBe(0);
});

test('a pin that cannot be read is an error, not a free name', async () => {
  const folder = scratchFolder();
  mkdirSync(`${folder}/bob.json`);
  await expect(createPins(folder).verify(bob)).rejects.toMatchObject({ code: 'EISDIR' });
});
