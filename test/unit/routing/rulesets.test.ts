// The rulesets in expected/ are for people to read. After a change that is meant, "npx vitest run --project=unit -u" rewrites them.
import { expect, test } from 'vitest';
import { formatTable } from '../../../src/routing/nft.ts';
import { ALICE, ALICE6, aclRule, SELF, SELF6, snapshot, splicePlan, wantedWith } from '../support/hosts.ts';

test('the chains that are always there', async () => {
  const { inet, netdev } = wantedWith(snapshot(), []).firewall;
  await expect(formatTable('inet wirescale', inet)).toMatchFileSnapshot('expected/guard.nft');
  expect(netdev).toEqual([]);
});

test('the splice, with alice as a subnet router and carol in fallback', async () => {
  const filter = [
    aclRule([ALICE, ALICE6], [SELF, SELF6], [8000, 8100]),
    aclRule(['10.2.0.0/24', '10.2.9.0/24'], [SELF], [5432], { IPProto: [6] }),
  ];
  const open = [{ sources: [`${SELF}/32`], destinations: [`${ALICE}/32`], ports: [[53, 53]] }];
  const { inet, netdev } = await splicePlan(
    { filter, prefs: { RunSSH: true }, alice: { routes: ['10.2.0.0/16'] } },
    { alice: { udp: { open, epoch: 7, isFull: false } }, carol: { isCarrying: false } },
  );
  const ruleset = `${formatTable('inet wirescale', inet)}\n${formatTable('netdev wirescale', netdev)}`;
  await expect(ruleset).toMatchFileSnapshot('expected/splice.nft');
});
