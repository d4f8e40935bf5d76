import { expect, test } from 'vitest';
import { baseChain, chain } from '../../../src/routing/nft.ts';
import { nftablesWith, snapshot } from './hosts.ts';

const load = (...inet) => nftablesWith(snapshot(), [{ inet }]);
const input = (...rules: string[]) => baseChain('test', { hook: 'input', priority: 0 }, rules);

test.for([
  'ip dscp 1 drop',
  'tcp dport ssh drop',
  'drop log',
  'goto nowhere',
  'ip saddr @nothing drop',
  'tcp dport { } drop',
  '',
])('the interpreter refuses "%s", even in a chain that no packet reaches', (rule) =>
  expect(() => load(chain('unused', rule))).toThrow(/does not know|There is no/),
);

test('a jump comes back, and a goto does not', () => {
  const verdictAfter = (call: string) =>
    load(input(`${call} empty`, 'drop'), chain('empty')).run('input', { from: '10.0.0.1', to: '10.0.0.2' }).verdict;
  expect(['jump', 'goto'].map(verdictAfter)).toEqual(['drop', 'accept']);
});
