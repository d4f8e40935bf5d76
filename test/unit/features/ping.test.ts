import { expect, test } from 'vitest';
import { counterRules } from '../../../src/features/ping/feature.ts';
import { ALICE, aclRule, nftablesWith, SELF, snapshot, splicePlan } from '../support/hosts.ts';
import { addressValue } from '../support/nft-fields.ts';

test.for([
  ['by the tunnel', { isCarrying: true, by: 'alice', length: 105 }, [true, true]],
  ['by Tailscale', { isCarrying: false, by: 'tailscale', length: 105 }, [false, false]],
  ['one way only', { isCarrying: true, by: 'tailscale', length: 105 }, [true, false]],
  ["another program's", { isCarrying: true, by: 'alice', length: 84 }, [false, false]],
] as const)(
  'the counters see only our pings that take the tunnel: %s',
  async ([, { isCarrying, by, length }, seen]) => {
    const splice = await splicePlan(
      { filter: [aclRule(['0.0.0.0/0'], ['0.0.0.0/0'], [22])] },
      { alice: { isCarrying } },
    );
    const nft = nftablesWith(snapshot(), [splice, { inet: counterRules(ALICE, 4) }]);
    nft.renewLease();
    nft.send({ from: SELF, to: ALICE, protocol: 'icmp', length });
    expect(nft.receive(by, { from: ALICE, to: SELF, protocol: 'icmp', icmpType: 'echo-reply', length })).toBe(true);
    expect(['out', 'in'].map((way) => nft.has(`pings_${way}`, [addressValue(ALICE)]))).toEqual(seen);
  },
);
