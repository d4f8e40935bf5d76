import { expect, test } from 'vitest';
import { randomKey } from '../../../src/common/keys.ts';
import { createMtuProbe, mtuProbePackets } from '../../../src/traversal/mtu-probe.ts';
import { createProbeCodec } from '../../../src/traversal/probe.ts';
import { mtuFor } from '../../../src/tunnel/device/devices.ts';
import { finish, useVirtualTime } from '../simulation/clock.ts';

useVirtualTime();

/** What a host finds when the peer's probes cross a path that drops IP packets above that size, and how long it takes. */
async function measure(address: string, headers: number, limit: number) {
  const secret = randomKey();
  const receiver = createProbeCodec(secret, 0, false);
  const probe = createMtuProbe();
  for (const { data } of mtuProbePackets(createProbeCodec(secret, 0, true), { address, port: 1 }, 1500))
    if (data.length + headers <= limit) probe.note(receiver.decode(data));
  const began = performance.now();
  return finish(probe.read(1000).then((mtu) => ({ mtu, ms: performance.now() - began })));
}

test.for([
  ['192.0.2.1', 28],
  ['2001:db8::1', 48],
] as const)('probes to %s name a narrow path, and a sound one without any wait', async ([address, headers]) => {
  expect(await measure(address, headers, 1500)).toEqual({ mtu: 1500, ms: 0 });
  const found = [];
  for (const limit of [1360, 1345, 1300, 1279, 1100, 576, 500])
    found.push((await measure(address, headers, limit)).mtu);
  expect(found).toEqual([1360, 1340, 1300, 1200, 1000, 576, undefined]);
});

test.for([
  [1300, '10.0.0.1/32', 1220],
  [1000, '10.0.0.1/32', 920],
  [576, '10.0.0.1/32', 576],
  [1300, 'fd00::1/128', 1280],
] as const)('on a path of %d, a configured tunnel with the address %s has an MTU of %d', ([mtu, address, inner]) => {
  expect(mtuFor({ settings: { Address: [address], AllowedIPs: [], MTU: null }, path: { mtu } })).toBe(inner);
});
